//! The inputs that every step of a design reads.

use crate::error::TrainError;
use crate::monitor::Monitor;
use crate::options::Options;
use crate::train::table::EncodedTable;

pub(crate) struct Trainer<'a> {
    pub table: &'a EncodedTable,
    pub options: &'a Options,
    pub monitor: &'a dyn Monitor,
}

impl Trainer<'_> {
    pub fn too_small(&self) -> TrainError {
        TrainError::TooSmall {
            limit: self.options.model_bytes(),
        }
    }
}
