//! Reads a relation's rows, or a sample of them, through its partitions and children.

use std::cell::Cell;

use code_model::Drawn;

use crate::error;
use crate::error::PAST_LIMIT;
use crate::pg::attribute::Attribute;
use crate::pg::range_set::RangeSet;
use crate::pg::relation::{Kind, Lock, Relation, Size};
use crate::pg::scan::{self, Place, Tuple, Visibility};
use crate::pg::value::Value;
use crate::pg::{Oid, inheritance, security, spi, storage, subtransaction};

pub const MAX_MEMBERS: usize = 30_000;
/// A model's sample is drawn from this many times the pages that would hold it, since a page's rows
/// are alike.
pub const SAMPLE_SPREAD: f64 = 4.0;
/// A smaller sample might miss every row.
const MIN_ROWS: u64 = 300;
/// A sample that would hold this share of the rows is not worth its doubt.
const NEARLY_ALL: f64 = 0.9;
/// A remote row is drawn by so many bits of its address's hash.
const REMOTE_LOTS: u32 = 1 << 24;

#[derive(Clone, Copy)]
pub struct Wanted {
    pub rows: u64,
    /// Up to this many times the pages that would hold them are read, and a part of each.
    pub spread: f64,
    /// What to do about a view or a foreign table whose size is not known.
    pub unknown_size: UnknownSize,
    /// Samples with different seeds are independent.
    pub seed: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnknownSize {
    ReadAll,
    Count,
    /// A rough idea will do, so any table that has no pages gives just its first rows.
    ReadFirst,
}

/// What is read of one table.
pub struct Portion {
    pub table: Oid,
    /// Its position among the model's members.
    pub member: usize,
    /// `None` for all its rows.
    pub only: Option<Selection>,
}

/// Some of the rows on some pages of a heap.
pub struct Selection {
    pub pages: RangeSet,
    /// About how many they are.
    pub rows: f64,
    pub is_wanted: Box<dyn Fn(Place) -> bool>,
}

impl Portion {
    /// Each of the tables whole, as the member of its position.
    pub fn all_of(tables: impl IntoIterator<Item = Oid>) -> Vec<Self> {
        let whole = |(member, table)| Self {
            table,
            member,
            only: None,
        };
        tables.into_iter().enumerate().map(whole).collect()
    }
}

struct Member {
    portion: Portion,
    /// Its rows are those of the portion.
    size: Size,
    /// Its first page, counting through all the members.
    first_page: u64,
    /// Its foreign server can draw the sample.
    samples_remotely: bool,
}

impl Member {
    /// How many are to be read.
    fn pages(&self) -> u32 {
        (self.portion.only.as_ref()).map_or(self.size.pages, |only| only.pages.len())
    }

    fn nth_page(&self, index: u32) -> u32 {
        (self.portion.only.as_ref()).map_or(index, |only| only.pages.nth(index))
    }
}

/// It locks one table at a time, and passes over one that it would have to wait for. Every scan
/// gives the same rows if the caller holds the tables' locks.
pub struct Reader {
    members: Vec<Member>,
    attributes: Vec<Attribute>,
    has_passed_over: Cell<bool>,
    wanted: Wanted,
    /// The share of all rows that is read, from one page in each `stride`.
    share: f64,
    stride: u64,
}

/// The tables that hold the relation's rows: itself, and its partitions or children. One whose rows
/// cannot all be read is left out, so that no model is taken to know it.
pub fn members(relation: &Relation) -> Vec<Relation> {
    let descendants = inheritance::with_descendants(relation.oid());
    if descendants.len() > MAX_MEMBERS {
        error::raise(
            PAST_LIMIT,
            format!(
                "the relation has {} partitions or children",
                descendants.len() - 1
            ),
            format!("A model covers at most {MAX_MEMBERS} tables. Train the partitions below it."),
        );
    }
    let opened = descendants
        .into_iter()
        .filter_map(|oid| Relation::open(oid, Lock::Read));
    opened
        .filter(|table| has_rows(table) && !storage::has_rows_elsewhere(table))
        .collect()
}

pub fn has_rows(table: &Relation) -> bool {
    table.kind() != Kind::Partitioned && table.is_readable()
}

/// Runs a query on a view or a foreign table as its owner. That is whose functions planning it
/// runs, and whose user mapping ANALYZE takes.
fn select_from(table: &Relation, sql: &str) -> Vec<Vec<Value>> {
    security::as_owner(table.owner(), || spi::select(sql))
}

/// Like [`select_from`], row by row. `visit` may compute the expressions of another owner's
/// model, so it runs as the caller.
fn scan_query<E>(
    table: &Relation,
    clauses: &str,
    attributes: &[Attribute],
    mut visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    let from = format!("ONLY {} {clauses}", table.qualified_name());
    let caller = security::current_user();
    if caller == table.owner() {
        return scan::query(&from, attributes, visit);
    }
    security::as_owner(table.owner(), || {
        scan::query(&from, attributes, |tuple| {
            security::as_owner(caller, || visit(tuple))
        })
    })
}

pub fn count_rows(table: &Relation) -> f64 {
    let sql = format!("SELECT count(*) FROM ONLY {}", table.qualified_name());
    select_from(table, &sql)[0][0].int().unwrap_or(0) as f64
}

/// postgres_fdw sends no TABLESAMPLE and no `random()`, but it does send a hash of the row's
/// address. A remote view has none.
fn can_sample_remotely(table: &Relation) -> bool {
    let wrapper = format!(
        "SELECT 1 FROM pg_foreign_table t JOIN pg_foreign_server s ON s.oid = t.ftserver
         JOIN pg_foreign_data_wrapper w ON w.oid = s.srvfdw JOIN pg_proc p ON p.oid = w.fdwhandler
         WHERE t.ftrelid = {} AND p.prosrc = 'postgres_fdw_handler'",
        table.oid().to_u32()
    );
    let address = format!(
        "SELECT ctid::text FROM ONLY {} LIMIT 1",
        table.qualified_name()
    );
    table.kind() == Kind::Foreign
        && !spi::select(&wrapper).is_empty()
        && subtransaction::attempt(|| select_from(table, &address)).is_ok()
}

impl Reader {
    /// `attributes` are the parent's.
    pub fn new(portions: Vec<Portion>, attributes: &[Attribute], wanted: Wanted) -> Self {
        let size_of = |table: Relation| {
            let mut size = table.size();
            if table.kind() != Kind::Stored
                && size.rows == 0.0
                && wanted.unknown_size == UnknownSize::Count
            {
                size.rows = count_rows(&table);
            }
            size
        };
        let mut next_page = 0;
        let member = |portion: Portion| {
            let mut size =
                Relation::peek(portion.table, Lock::Read).map_or_else(Size::default, size_of);
            size.rows = portion.only.as_ref().map_or(size.rows, |only| only.rows);
            let member = Member {
                portion,
                size,
                first_page: next_page,
                samples_remotely: false,
            };
            next_page += u64::from(member.pages());
            member
        };
        let mut members: Vec<Member> = portions.into_iter().map(member).collect();
        let share = wanted.rows.max(MIN_ROWS) as f64
            / members.iter().map(|member| member.size.rows).sum::<f64>();
        let share = if share < NEARLY_ALL { share } else { 1.0 };
        if share < 1.0 && wanted.unknown_size != UnknownSize::ReadFirst {
            for member in &mut members {
                member.samples_remotely = Relation::peek(member.portion.table, Lock::Read)
                    .is_some_and(|table| can_sample_remotely(&table));
            }
        }
        Self {
            members,
            attributes: attributes.to_vec(),
            has_passed_over: Cell::new(false),
            wanted,
            share,
            stride: ((1.0 / (share * wanted.spread)) as u64).max(1),
        }
    }

    pub fn drawn(&self) -> Option<Drawn> {
        (self.share < 1.0).then(|| Drawn {
            scale: 1.0 / self.share,
            thinning: 1.0 / (self.share * self.stride as f64),
        })
    }

    /// Whether the scans so far gave every row of every table.
    pub fn has_read_all(&self) -> bool {
        self.share == 1.0 && !self.members.is_empty() && !self.has_passed_over.get()
    }

    /// The table with its own numbers for the attributes, unless it is locked or has changed.
    fn open(&self, member: &Member) -> Option<(Relation, Vec<Attribute>)> {
        let table = Relation::peek(member.portion.table, Lock::Read).filter(has_rows)?;
        let attributes = (self.attributes.iter())
            .map(|attribute| attribute.counterpart(member.portion.table))
            .collect::<Option<_>>()?;
        Some((table, attributes))
    }

    /// Of each member, as the planner sees it.
    pub fn sizes(&self) -> impl Iterator<Item = Size> {
        self.members.iter().map(|member| member.size)
    }

    pub fn expected_rows(&self) -> u64 {
        (self.share * self.sizes().map(|size| size.rows).sum::<f64>()) as u64
    }

    /// The member that the portion at a position is read for.
    pub fn member_at(&self, position: usize) -> usize {
        self.members[position].portion.member
    }

    /// `visit` gets the position of each row's portion, and a number that the rows of one page share.
    pub fn scan<E>(
        &self,
        mut visit: impl FnMut(usize, u32, &Tuple) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut rows = 0_u32;
        for (position, member) in self.members.iter().enumerate() {
            let Some((table, attributes)) = &self.open(member) else {
                self.has_passed_over.set(true);
                continue;
            };
            let only = member.portion.only.as_ref();
            if only.is_some() || (self.share < 1.0 && table.is_heap()) {
                let of_page = self.share * self.stride as f64;
                let page_of = |page: u32| (member.first_page + u64::from(page)) as u32;
                let is_drawn = |place: Place| {
                    self.lot(page_of(place.page), place.index) < of_page
                        && only.is_none_or(|only| (only.is_wanted)(place))
                };
                let visit = |tuple: &Tuple| visit(position, page_of(tuple.page), tuple);
                // It may have been truncated since its size was taken.
                let present_pages = table.pages();
                scan::pages(
                    table,
                    attributes,
                    Visibility::ActiveSnapshot,
                    self.pages_of(member).filter(|&page| page < present_pages),
                    is_drawn,
                    visit,
                )?;
                continue;
            }
            let is_first_rows =
                self.wanted.unknown_size == UnknownSize::ReadFirst && table.kind() != Kind::Stored;
            let share = if member.samples_remotely || is_first_rows {
                1.0
            } else {
                self.share
            };
            let rows_before = rows;
            let visit = |tuple: &Tuple| {
                rows = rows.wrapping_add(1);
                if share == 1.0 || self.lot(rows, 0) < share {
                    visit(position, rows, tuple)
                } else {
                    Ok(())
                }
            };
            match table.kind() {
                Kind::Stored => scan::table(table, attributes, visit),
                _ if is_first_rows => {
                    let limit = self.wanted.rows.div_ceil(self.members.len() as u64);
                    let scanned = scan_query(table, &format!("LIMIT {limit}"), attributes, visit);
                    if u64::from(rows.wrapping_sub(rows_before)) == limit {
                        self.has_passed_over.set(true);
                    }
                    scanned
                }
                _ if member.samples_remotely => {
                    let (mask, below) = (
                        REMOTE_LOTS - 1,
                        (self.share * f64::from(REMOTE_LOTS)).ceil(),
                    );
                    let drawn = format!("WHERE hashtid(ctid) & {mask} < {below}");
                    scan_query(table, &drawn, attributes, visit)
                }
                _ => scan_query(table, "", attributes, visit),
            }?;
        }
        Ok(())
    }

    fn lot(&self, page: u32, place: usize) -> f64 {
        scan::lot(page ^ self.wanted.seed, place)
    }

    /// One page at random from each stride, so that no run of alike rows is missed or overdrawn.
    fn pages_of(&self, member: &Member) -> impl Iterator<Item = u32> {
        let (first, end, stride) = (
            member.first_page,
            member.first_page + u64::from(member.pages()),
            self.stride,
        );
        let drawn = (first / stride..end.div_ceil(stride)).map(move |step| {
            step * stride + (self.lot(step as u32, usize::MAX) * stride as f64) as u64
        });
        drawn
            .filter(move |page| (first..end).contains(page))
            .map(move |page| member.nth_page((page - first) as u32))
    }
}
