//! Tables of integers, with their models.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::rc::Rc;

use code_estimate::{
    Agreement, Clauses, ColumnNumber, Comparand, Comparator, Condition, Drift, Filter,
    FilterClause, KeyColumn, Learned, Members, Memo, Precision, Reason, Relation, Scan,
    ScanOptions, Segment, Table,
};
use code_model::{Kind, Model, Options, Region, Source, TrainError, Unwatched, ValueSet};
use smallvec::smallvec;

/// Each row has the same number of columns.
struct Rows(Vec<Vec<u32>>);

/// Big-endian, so that the bytes sort as the numbers do.
struct Row(Vec<[u8; 4]>);

impl code_model::Row for Row {
    fn value(&self, column: usize) -> Option<&[u8]> {
        Some(&self.0[column])
    }
}

impl Source for Rows {
    type Row<'r> = Row;

    fn kinds(&self) -> Vec<Kind> {
        vec![Kind::Categorical; self.0[0].len()]
    }

    fn compare(&self, _: usize, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }

    fn scan(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let encode = |row: &Vec<u32>| Row(row.iter().map(|value| value.to_be_bytes()).collect());
        self.0.iter().try_for_each(|row| visit(&encode(row)))
    }
}

struct Opened(Model<'static>);

impl Learned for Opened {
    fn model(&self) -> &Model<'_> {
        &self.0
    }

    fn holds(&self, _: usize) -> bool {
        true
    }

    fn share_in_use(&self) -> f64 {
        1.0
    }
}

/// A column's number is its place in the model.
#[derive(Default)]
pub struct Trained {
    segments: Vec<Rc<Opened>>,
    distinct_counts: Memo<Vec<usize>, f64>,
    /// The user may not read it.
    pub hidden_column: Option<usize>,
}

impl Table for Trained {
    fn comparator(&self, _: usize) -> Option<Comparator<'_>> {
        Some(Box::new(|a, b| a.cmp(b)))
    }

    fn column(&self, number: ColumnNumber) -> Option<usize> {
        usize::try_from(number).ok()
    }

    fn own_number(&self, trained_number: ColumnNumber) -> Option<ColumnNumber> {
        Some(trained_number)
    }

    fn may_read(&self, column: usize) -> bool {
        self.hidden_column != Some(column)
    }

    fn may_join(&self, column: usize) -> bool {
        self.may_read(column)
    }

    fn keys(&self) -> Vec<KeyColumn> {
        Vec::new()
    }

    fn agreements(&self) -> &[Agreement] {
        &[]
    }

    fn may_count_target(&self, _: usize) -> bool {
        true
    }

    fn distinct_counts(&self) -> &Memo<Vec<usize>, f64> {
        &self.distinct_counts
    }

    fn note_wanted(&self, _: usize) {}
}

impl Trained {
    pub fn on<const COLUMNS: usize>(rows: impl Iterator<Item = [u32; COLUMNS]>) -> Self {
        let (rows, options) = (Rows(rows.map(Vec::from).collect()), Options::default());
        let encoded = code_model::encode(&rows, &options, &Unwatched).unwrap();
        let model = code_model::train(encoded, &options, None, &Unwatched).unwrap();
        Self::default().with(model)
    }

    /// With one more segment, which lists the rows.
    pub fn and<const COLUMNS: usize>(self, rows: impl Iterator<Item = [u32; COLUMNS]>) -> Self {
        let rows = Rows(rows.map(Vec::from).collect());
        self.with(code_model::list_rows(&rows, &Options::default(), &Unwatched).unwrap())
    }

    fn with(mut self, model: Model) -> Self {
        let model = Model::open(model.to_bytes().leak()).unwrap();
        self.segments.push(Rc::new(Opened(model)));
        self
    }

    /// 10,000 orders. The 20 regions of column 1 each have one warehouse, in column 2. Column 0
    /// is the day, and region 19 ordered only on the last 5 of the 100.
    pub fn orders() -> Self {
        Self::on((0..10_000).map(|order| {
            let day = order / 100;
            let region = if day >= 95 { 19 } else { order % 19 };
            [day, region, region + 100]
        }))
    }

    /// Of a table that is as it was at training.
    pub fn scan(self, range_index: usize) -> Rc<Scan> {
        let drift = Drift {
            rows: self.segments.iter().map(|own| own.0.rows() as f64).sum(),
            ..Drift::default()
        };
        self.scan_after(range_index, drift)
    }

    pub fn scan_after(self, range_index: usize, drift: Drift) -> Rc<Scan> {
        let options = ScanOptions {
            stale_fraction: 0.2,
            is_timed: false,
        };
        let segment =
            |(number, own): (usize, &Rc<Opened>)| Segment::new(number, own.clone(), Members::All);
        let segments = Vec::from_iter(self.segments.iter().enumerate().map(segment));
        Rc::new(
            Scan::new(
                range_index,
                Rc::new(self),
                segments,
                Rc::new(drift),
                options,
            )
            .unwrap(),
        )
    }
}

pub const DAY: usize = 0;
pub const REGION: usize = 1;
pub const WAREHOUSE: usize = 2;

pub fn between(scan: &Scan, column: usize, values: RangeInclusive<u32>) -> FilterClause {
    let of_segment = |segment: &Segment| {
        let [first, last] = [values.start(), values.end()].map(|value| {
            let dictionary = segment.dictionary(column);
            dictionary
                .locate(|stored| stored.cmp(&value.to_be_bytes()))
                .range(0.5)
        });
        let from = ValueSet::from(first.at_least());
        Region::column(column, from.intersection(&last.at_most().into()))
    };
    let condition = Condition {
        region: scan.segments().iter().map(of_segment).collect(),
        columns: smallvec![column],
        precision: Precision::Counted,
        asks_for_unseen: false,
        is_on_bare_columns: true,
    };
    FilterClause {
        condition: Ok(Rc::new(condition)),
        bound: None,
    }
}

pub fn equals(scan: &Scan, column: usize, value: u32) -> FilterClause {
    between(scan, column, value..=value)
}

pub fn left_to_postgres() -> FilterClause {
    FilterClause {
        condition: Err(Reason::NotConstant(Comparand::RunTimeValue)),
        bound: None,
    }
}

/// PostgreSQL takes each clause to pass one row in 20.
pub fn filter(scan: &Rc<Scan>, clauses: impl IntoIterator<Item = FilterClause>) -> Filter {
    let prior = |positions: &[usize]| 0.05_f64.powi(positions.len() as i32);
    Filter::new(scan.clone(), Clauses::from_iter(clauses), &prior)
}

pub fn filtered(scan: &Rc<Scan>, clauses: impl IntoIterator<Item = FilterClause>) -> Relation {
    Relation::Filter(Rc::new(filter(scan, clauses)))
}

#[track_caller]
pub fn assert_near(estimate: f64, truth: f64) {
    assert!(
        (estimate - truth).abs() <= 0.03 * truth,
        "estimated {estimate}, and there are {truth}"
    );
}
