//! Why a clause is left to PostgreSQL, when computing something for it has failed.

use code_estimate::Reason;

use crate::pg::subtransaction::Failure;

impl From<Failure> for Reason {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::OutOfTime => Self::TooSlow,
            Failure::Error(_) | Failure::Parallel => Self::Failed,
        }
    }
}
