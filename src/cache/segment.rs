//! One of the models that add up to a relation's, opened where its bytes lie.

use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;

use code_estimate::{Learned, Memo};
use code_model::{FormatError, Model, Region, ValueSet};
use self_cell::self_cell;

use crate::catalog::shared_file::SharedModel;
use crate::pg::datum;

pub enum Bytes {
    Shared(SharedModel),
    Private(Vec<u8>),
}

impl Bytes {
    pub fn get(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Private(bytes) => bytes,
        }
    }

    /// False once its file may not be read any more.
    pub fn is_intact(&self) -> bool {
        match self {
            Self::Shared(file) => file.is_intact(),
            Self::Private(_) => true,
        }
    }
}

self_cell! {
    struct Opened {
        owner: Rc<Bytes>,
        #[covariant]
        dependent: Model,
    }
}

pub struct Segment {
    opened: Opened,
    pub size_bytes: usize,
    /// Tells it from other segments.
    pub checksum: u64,
    /// The columns whose values were not read.
    pub lacks: Vec<usize>,
    pub share_in_use: f64,
    /// The distinct combinations of sets of columns, in this segment and all earlier ones together.
    pub distinct_counts: Memo<Vec<usize>, f64>,
    most_rows: Vec<OnceCell<f64>>,
}

impl Segment {
    /// The bytes in `range` are those of a model that has been checked.
    pub fn reopen(bytes: Rc<Bytes>, range: Range<usize>) -> Result<Self, FormatError> {
        let own = bytes.get().get(range.clone());
        let checksum = code_model::checksum(own.ok_or(FormatError::Truncated)?)?;
        let opened = Opened::try_new(bytes, |bytes| Model::reopen(&bytes.get()[range.clone()]))?;
        Ok(Self {
            most_rows: vec![OnceCell::new(); opened.borrow_dependent().columns().len()],
            opened,
            size_bytes: range.len(),
            checksum,
            lacks: Vec::new(),
            share_in_use: 1.0,
            distinct_counts: Memo::default(),
        })
    }

    pub fn bytes(&self) -> &Bytes {
        self.opened.borrow_owner()
    }

    pub fn model(&self) -> &Model<'_> {
        self.opened.borrow_dependent()
    }

    /// Its rows that some of the model's members hold.
    pub fn rows_of(&self, partition_column: Option<usize>, members: &[usize]) -> Region {
        let Some(column) = partition_column else {
            return Region::everything();
        };
        let dictionary = &self.model().columns()[column];
        let range = |&member: &usize| {
            dictionary
                .locate(|stored| datum::integer(stored).cmp(&(member as i64)))
                .range(0.5)
        };
        Region::column(column, ValueSet::of_ranges(members.iter().map(range)))
    }

    /// Their share of its rows.
    pub fn share_of(&self, partition_column: Option<usize>, members: &[usize]) -> f64 {
        let rows = self.rows_of(partition_column, members);
        match rows.as_column() {
            Some((column, values)) => self.model().columns()[column].selectivity(values),
            None => f64::from(!rows.is_nothing()),
        }
    }

    /// Within an interval, it is the mean.
    pub fn most_rows_of_a_value(&self, column: usize) -> f64 {
        *self.most_rows[column].get_or_init(|| {
            let dictionary = &self.model().columns()[column];
            let rows = |code| {
                dictionary.rows_in(code..code + 1) as f64 / dictionary.distinct_in(code).max(1.0)
            };
            (1..dictionary.codes()).map(rows).fold(0.0, f64::max) * self.model().scale()
        })
    }
}

impl Learned for Segment {
    fn model(&self) -> &Model<'_> {
        self.model()
    }

    fn holds(&self, column: usize) -> bool {
        !self.lacks.contains(&column)
    }

    fn share_in_use(&self) -> f64 {
        self.share_in_use
    }
}
