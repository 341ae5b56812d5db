//! The errors of training and of opening a stored model.

/// Why no covering design was constructed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CoveringError {
    #[error("covering design C({v}, {k}, {t}) is invalid: t must be between 1 and k")]
    Invalid { v: usize, k: usize, t: usize },
    #[error("covering design C({v}, {k}, {t}) is too large to construct")]
    TooLarge { v: usize, k: usize, t: usize },
    #[error("covering design construction was cancelled")]
    Cancelled,
}

/// Why training gave no model.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TrainError {
    #[error("training was cancelled")]
    Cancelled,
    #[error("the model does not fit in {limit} bytes")]
    TooSmall { limit: usize },
    #[error(transparent)]
    Covering(CoveringError),
}

impl From<CoveringError> for TrainError {
    fn from(error: CoveringError) -> Self {
        match error {
            CoveringError::Cancelled => Self::Cancelled,
            other => Self::Covering(other),
        }
    }
}

/// Why stored bytes are not a model.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it does not start like a model")]
    Magic,
    #[error("its format version is {0}, which this release cannot read")]
    Version(u32),
    #[error("it is truncated")]
    Truncated,
    #[error("its checksum does not match")]
    Checksum,
    #[error("it has an invalid {0}")]
    Invalid(&'static str),
}

pub(crate) type Result<T, E = TrainError> = std::result::Result<T, E>;

pub(crate) fn ensure(holds: bool, part: &'static str) -> Result<(), FormatError> {
    holds.then_some(()).ok_or(FormatError::Invalid(part))
}
