//! `code_catalog.choices`, which holds a row for each statement whose plan a user has fixed.

use code_verdict::Side;
use rustc_hash::FxHashMap;

use super::table::{Busy, CatalogTable};
use crate::pg::relation::{self, Lock};
use crate::pg::value::row;
use crate::pg::{Oid, sys_scan, transaction};

const QUERY_ID: usize = 0;
const PLAN: usize = 1;

pub struct Choices(CatalogTable);

impl Choices {
    /// For the planner, which must not wait. `None` until the extension has the table.
    pub fn peek() -> Result<Option<Self>, Busy> {
        Ok(CatalogTable::peek("choices")?.map(Self))
    }

    /// For the SQL function that came with the table. Its callers take turns.
    pub fn installed() -> Self {
        let table = CatalogTable::open("choices", Lock::Maintain);
        Self(table.expect("the extension's choices exist"))
    }

    pub fn oid(&self) -> Oid {
        self.0.table.oid()
    }

    /// True if no choice was ever made, which is told without reading a page.
    pub fn is_unused(&self) -> bool {
        self.0.table.pages() == 0
    }

    pub fn all(&self) -> FxHashMap<i64, Side> {
        let (mut scan, mut choices) = (self.0.rows(None), FxHashMap::default());
        while let Some(tuple) = scan.next() {
            let side = tuple.value(PLAN).text().and_then(Side::named);
            choices.extend(tuple.value(QUERY_ID).int().zip(side));
        }
        choices
    }

    pub fn set(&self, query_id: i64, side: Option<Side>) {
        let mut scan = self.0.rows(None);
        while let Some(tuple) = scan.next() {
            if tuple.value(QUERY_ID).int() == Some(query_id) {
                tuple.delete();
            }
        }
        drop(scan);
        if let Some(side) = side {
            let values = row![query_id, side.name(), transaction::now()];
            sys_scan::insert(&self.0.table, &values, Vec::new());
        }
        relation::invalidate(self.oid());
        transaction::advance();
    }
}
