//! A model, opened and matched with its relation's present columns.

use std::cell::RefCell;

use code_model::{FormatError, Model};
use rustc_hash::FxHashMap;
use self_cell::self_cell;

use super::shared_file;
use crate::catalog::{Entry, Record};
use crate::column::{ColumnType, Comparator};
use crate::pg::mapping::Mmap;
use crate::pg::memory::Scratch;
use crate::pg::pages::Write;
use crate::pg::relation::{self, Attribute};
use crate::pg::{interrupts, transaction};

enum Bytes {
    Shared(Mmap),
    Private(Vec<u8>),
}

impl Bytes {
    fn get(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Private(bytes) => bytes,
        }
    }
}

self_cell! {
    struct Opened {
        owner: Bytes,
        #[covariant]
        dependent: Model,
    }
}

pub struct Column {
    pub attribute: Attribute,
    pub column_type: ColumnType,
}

pub struct Stored {
    pub record: Record,
    /// For each of the record's columns; `None` if it was dropped or its type has changed.
    pub columns: Vec<Option<Column>>,
    opened: Opened,
    /// For each member, what was last derived from its statistics.
    analyses: RefCell<FxHashMap<usize, (Write, f64)>>,
}

impl Stored {
    /// The error says what is wrong with the model.
    pub(super) fn open(mut entry: Entry) -> Result<Self, String> {
        let record = entry.record.take().ok_or("its definition cannot be read")?;
        let column = |(number, fingerprint): (&Option<_>, &u64)| {
            let attribute = Attribute::find(record.relation, (*number)?)?;
            let column_type = ColumnType::of(&attribute).ok()?;
            (column_type.fingerprint == *fingerprint).then_some(Column {
                attribute,
                column_type,
            })
        };
        let columns: Vec<_> = (record.columns.iter().zip(&record.definition.fingerprints))
            .map(column)
            .collect();

        let reopen = |bytes| Opened::try_new(bytes, |bytes| Model::reopen(bytes.get()));
        let shared = shared_file::map(record.relation, entry.version);
        let opened = match shared.and_then(|bytes| reopen(Bytes::Shared(bytes)).ok()) {
            Some(opened) => opened,
            None => entry.with_model(|bytes| {
                check(bytes, &record, &columns)?;
                // What may yet be rolled back, or is this backend's alone, is not shared.
                let is_private = transaction::is_current(entry.version.xmin)
                    || relation::is_temporary(record.relation);
                let shared = (!is_private)
                    .then(|| shared_file::publish(record.relation, entry.version, bytes));
                let bytes = shared
                    .flatten()
                    .map_or_else(|| Bytes::Private(bytes.to_vec()), Bytes::Shared);
                reopen(bytes).map_err(|error| error.to_string())
            })?,
        };
        Ok(Self {
            record,
            columns,
            opened,
            analyses: RefCell::default(),
        })
    }

    pub fn once_per_analysis(
        &self,
        member: usize,
        analysis: Write,
        derive: impl FnOnce() -> f64,
    ) -> f64 {
        if let Some(&(known, value)) = self.analyses.borrow().get(&member)
            && known == analysis
        {
            return value;
        }
        let value = derive();
        self.analyses.borrow_mut().insert(member, (analysis, value));
        value
    }

    pub fn model(&self) -> &Model<'_> {
        self.opened.borrow_dependent()
    }

    pub fn size_bytes(&self) -> usize {
        self.opened.borrow_owner().get().len()
    }

    /// The model's column that holds each row's position among the members.
    pub fn member_column(&self) -> Option<usize> {
        (self.record.members.len() > 1).then_some(self.columns.len())
    }

    /// A column's name, or `None` if it was dropped.
    pub fn column_name(&self, column: usize) -> Option<String> {
        match self.record.columns.get(column) {
            Some(number) => Attribute::find(self.record.relation, (*number)?).map(|a| a.name()),
            None => Some("tableoid".to_owned()),
        }
    }
}

fn check(bytes: &[u8], record: &Record, columns: &[Option<Column>]) -> Result<(), String> {
    let model = Model::open(bytes).map_err(|error| error.to_string())?;
    let dictionaries = model.columns();
    if dictionaries.len() != columns.len() + usize::from(record.members.len() > 1) {
        return Err(FormatError::Invalid("number of columns").to_string());
    }
    for (
        Column {
            attribute,
            column_type,
        },
        dictionary,
    ) in (columns.iter().zip(dictionaries))
        .filter_map(|(column, dictionary)| Some((column.as_ref()?, dictionary)))
    {
        interrupts::check();
        if !dictionary.values().all(|value| column_type.admits(value)) {
            return Err(FormatError::Invalid("value").to_string());
        }
        // A collation can keep its name and change its order, with the system's libraries.
        let is_sorted = Scratch::new().run(|| {
            let mut order: Comparator = column_type.comparator();
            dictionary
                .values()
                .is_sorted_by(|a, b| order.compare(a, b).is_lt())
        });
        if !is_sorted {
            return Err(format!(
                "column \"{}\" sorts differently now",
                attribute.name()
            ));
        }
    }
    Ok(())
}
