//! All that is known of one statement. It lies in shared memory, so it holds no pointer.

use code_verdict::{Case, Mode, PerSide, Rules, Side};
use serde::{Deserialize, Serialize};

use crate::pg::execution::{Finished, Obstacle};
use crate::pg::{Oid, security, session, text};

const QUERY_BYTES: usize = 2048;
const PLAN_BYTES: usize = 4096;
const ERROR_BYTES: usize = 200;

/// As in pg_stat_statements.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub database: u32,
    pub user: u32,
    pub query_id: i64,
}

impl Key {
    #[inline]
    pub fn here(query_id: i64) -> Self {
        Self::new(security::current_user(), query_id)
    }

    #[inline]
    pub fn of(run: &Finished) -> Self {
        Self::new(run.user, run.query_id())
    }

    #[inline]
    fn new(user: Oid, query_id: i64) -> Self {
        Self {
            database: session::database().to_u32(),
            user: user.to_u32(),
            query_id,
        }
    }

    /// Never zero. A query id is a hash already.
    #[inline]
    pub fn hash(self) -> u64 {
        const ODD_AND_MIXED: u64 = 0x9E37_79B9_7F4A_7C15;
        let owner = u64::from(self.database) << 32 | u64::from(self.user);
        (self.query_id as u64 ^ owner.wrapping_mul(ODD_AND_MIXED)).max(1)
    }
}

/// The start of a text, in its database's encoding.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<u8>", into = "Vec<u8>")]
pub struct Text<const BYTES: usize> {
    length: usize,
    bytes: [u8; BYTES],
}

impl<const BYTES: usize> Text<BYTES> {
    pub fn new(whole: &[u8]) -> Self {
        const CUT: &[u8] = b" ...";
        if whole.len() <= BYTES {
            return whole.to_vec().into();
        }
        [text::clipped(whole, BYTES - CUT.len()), CUT]
            .concat()
            .into()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl<const BYTES: usize> Default for Text<BYTES> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<const BYTES: usize> From<Vec<u8>> for Text<BYTES> {
    fn from(given: Vec<u8>) -> Self {
        let (length, mut bytes) = (given.len().min(BYTES), [0; BYTES]);
        bytes[..length].copy_from_slice(&given[..length]);
        Self { length, bytes }
    }
}

impl<const BYTES: usize> From<Text<BYTES>> for Vec<u8> {
    fn from(text: Text<BYTES>) -> Self {
        text.bytes().to_vec()
    }
}

/// What held at a statement's last run. Roles and databases may have settings of their own.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Conditions {
    pub mode: Mode,
    pub share: f64,
    pub choice: Option<Side>,
    pub obstacle: Option<Obstacle>,
}

impl Conditions {
    pub fn why_no_trial(self) -> Option<&'static str> {
        if let Some(obstacle) = self.obstacle {
            Some(obstacle.describe())
        } else if self.choice.is_some() {
            Some("its plan was fixed with code_choose")
        } else if self.mode == Mode::Off {
            Some("code.guard is off")
        } else if self.share == 0.0 {
            Some("code.trial_share is 0")
        } else {
            None
        }
    }

    pub fn rules(self, in_use: Side) -> Rules {
        Rules {
            in_use,
            allows_trials: self.why_no_trial().is_none(),
            share: self.share,
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Entry {
    pub key: Key,
    pub case: Case,
    pub conditions: Conditions,
    /// The models' plan has been made, and no model has had a say in it.
    pub is_unserved: bool,
    pub calls_volatile_function: bool,
    /// Of its runs, and of the looks at its other plan.
    pub total_ms: f64,
    pub added_ms: f64,
    /// When its last call began, and when the newest of its tables' models was trained.
    pub called_at: i64,
    pub trained_at: i64,
    /// Some connection is looking at the other plan. If that connection dies, this time passes.
    #[serde(skip)]
    pub claimed_until: i64,

    pub encoding: i32,
    /// It has its constants until the plans are first compared.
    pub query: Text<QUERY_BYTES>,
    /// Of the trial with the largest `difference`, or before any trial the first that differed.
    pub plans: PerSide<Text<PLAN_BYTES>>,
    pub difference: f64,
    /// What the other plan has last raised.
    pub error: Text<ERROR_BYTES>,
}

impl Entry {
    /// When the table is full, the entry with the least of this makes room.
    pub fn importance(&self, now: i64) -> f64 {
        let weight = if self.case.verdict.is_some() {
            10_000.0
        } else if self.case.plans_differ == Some(true) {
            100.0
        } else {
            1.0
        };
        let idle_minutes = (now - self.called_at).max(0) as f64 / 60e6;
        weight * self.total_ms / (1.0 + idle_minutes)
    }
}
