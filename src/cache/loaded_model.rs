//! A model, opened and matched with its relation's present columns.

use code_model::{FormatError, Model};
use self_cell::self_cell;

use crate::catalog::{Entry, Record, shared_file};
use crate::columns::{ModelColumn, ModelledAttribute, StoredColumn};
use crate::pg::attribute::Attribute;
use crate::pg::mapping::Mmap;
use crate::pg::memory::Scratch;
use crate::pg::{interrupts, relation, transaction};

enum Bytes {
    Shared(Mmap),
    Private(Vec<u8>),
}

impl Bytes {
    fn private(bytes: &[u8]) -> Result<Self, String> {
        let mut copy = Vec::new();
        copy.try_reserve_exact(bytes.len())
            .map_err(|_| "out of memory")?;
        copy.extend_from_slice(bytes);
        Ok(Self::Private(copy))
    }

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

pub struct LoadedModel {
    pub record: Record,
    /// In the model's order.
    pub columns: Vec<ModelColumn>,
    opened: Opened,
}

impl LoadedModel {
    /// The error says what is wrong with the model.
    pub(super) fn open(mut entry: Entry) -> Result<Self, String> {
        let record = entry.record.take().ok_or("its definition cannot be read")?;
        let resolve = |column: &StoredColumn| column.resolve(record.relation);
        let columns: Vec<_> = record.columns.iter().map(resolve).collect();

        let reopen = |bytes| Opened::try_new(bytes, |bytes| Model::reopen(bytes.get()));
        let shared = shared_file::map(record.relation, entry.version);
        let opened = match shared.and_then(|bytes| reopen(Bytes::Shared(bytes)).ok()) {
            Some(opened) => opened,
            None => entry.with_model(|bytes| {
                check(bytes, &columns)?;
                // What may yet be rolled back, or is this backend's alone, is not shared.
                let is_private = transaction::is_current(entry.version.xmin)
                    || relation::is_temporary(record.relation);
                let shared = (!is_private)
                    .then(|| shared_file::publish(record.relation, entry.version, bytes));
                let bytes = match shared.flatten() {
                    Some(shared) => Bytes::Shared(shared),
                    None => Bytes::private(bytes)?,
                };
                reopen(bytes).map_err(|error| error.to_string())
            })?,
        };
        Ok(Self {
            record,
            columns,
            opened,
        })
    }

    pub fn model(&self) -> &Model<'_> {
        self.opened.borrow_dependent()
    }

    pub fn size_bytes(&self) -> usize {
        self.opened.borrow_owner().get().len()
    }

    /// The attributes whose values can be used, each after its position in the model.
    pub fn attributes(&self) -> impl Iterator<Item = (usize, &ModelledAttribute)> {
        let columns = self.columns.iter().enumerate();
        columns.filter_map(|(index, column)| Some((index, column.attribute()?)))
    }

    pub fn partition_column(&self) -> Option<usize> {
        self.columns.iter().rposition(ModelColumn::is_partition)
    }

    /// A column's name, or `None` if it was dropped.
    pub fn column_name(&self, column: usize) -> Option<String> {
        match self.record.columns[column] {
            StoredColumn::Attribute { number, .. } => {
                Attribute::find(self.record.relation, number?).map(|attribute| attribute.name())
            }
            StoredColumn::Partition => Some("tableoid".to_owned()),
        }
    }
}

fn check(bytes: &[u8], columns: &[ModelColumn]) -> Result<(), String> {
    let model = Model::open(bytes).map_err(|error| error.to_string())?;
    let dictionaries = model.columns();
    if dictionaries.len() != columns.len() {
        return Err(FormatError::Invalid("number of columns").to_string());
    }
    for (column, dictionary) in columns.iter().zip(dictionaries) {
        let Some(ModelledAttribute {
            attribute,
            column_type,
        }) = column.attribute()
        else {
            continue;
        };
        interrupts::check();
        if !dictionary.values().all(|value| column_type.admits(value)) {
            return Err(FormatError::Invalid("value").to_string());
        }
        // A collation can keep its name and change its order, with the system's libraries.
        let is_sorted = Scratch::new().run(|| {
            let mut order = column_type.comparator();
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
