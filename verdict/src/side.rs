//! A statement's two plans, and who chooses between them.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

/// Whose plan it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Code,
    Postgres,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Code, Self::Postgres];

    pub fn other(self) -> Self {
        match self {
            Self::Code => Self::Postgres,
            Self::Postgres => Self::Code,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Code => "code",
            Self::Postgres => "postgres",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::BOTH.into_iter().find(|side| side.name() == name)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct PerSide<T> {
    pub code: T,
    pub postgres: T,
}

impl<T> PerSide<T> {
    pub fn from_fn(mut of: impl FnMut(Side) -> T) -> Self {
        Self {
            postgres: of(Side::Postgres),
            code: of(Side::Code),
        }
    }
}

impl<T> Index<Side> for PerSide<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        match side {
            Side::Code => &self.code,
            Side::Postgres => &self.postgres,
        }
    }
}

impl<T> IndexMut<Side> for PerSide<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        match side {
            Side::Code => &mut self.code,
            Side::Postgres => &mut self.postgres,
        }
    }
}

/// The values of `code.guard`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Off,
    Observe,
    Prove,
    Revert,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chooser {
    Default,
    Trial,
    User,
}

impl Chooser {
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Trial => "trial",
            Self::User => "user",
        }
    }
}

impl Mode {
    pub const ALL: [Self; 4] = [Self::Off, Self::Observe, Self::Prove, Self::Revert];

    /// The plan that runs, given the user's choice and the trials' verdict.
    pub fn plan(self, choice: Option<Side>, verdict: Option<Side>) -> (Side, Chooser) {
        match (self, choice, verdict) {
            (Self::Observe, _, _) => (Side::Postgres, Chooser::Default),
            (_, Some(side), _) => (side, Chooser::User),
            (Self::Prove | Self::Revert, None, Some(side)) => (side, Chooser::Trial),
            (Self::Prove, None, None) => (Side::Postgres, Chooser::Default),
            (Self::Off, None, _) | (Self::Revert, None, None) => (Side::Code, Chooser::Default),
        }
    }
}
