//! The functions that change models, for a table that Citus has split into shards or copied to its nodes.
//!
//! Each shard has an ordinary model on its own node, where its queries are planned. The coordinator
//! keeps only a note of `code_train`'s arguments, for shards that have none.

use crate::catalog::{Catalog, Note, Notes, Remark};
use crate::citus::{self, Command, Placement};
use crate::error::{self, IN_USE, WRONG_STATE};
use crate::inspect::shards::Shards;
use crate::links::{Link, Links};
use crate::pg::attribute;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{Oid, security, spi, text};

pub struct Sharded {
    pub relation: Relation,
    placements: Vec<Placement>,
}

/// A call of one of the extension's functions. The shard is its first argument.
struct Call<'a> {
    shard: &'a Placement,
    function: &'static str,
    arguments: Vec<Value>,
}

impl Sharded {
    /// `None` unless Citus manages the table. The caller has checked the user's rights.
    pub fn open(table: Oid) -> Option<Self> {
        let placements = citus::placements(table);
        placements.first()?;
        // A database that is still at release 0.1.0 has nowhere to note its shards.
        Notes::open(Lock::Read)?;
        let relation = Relation::open(table, Lock::Read)?;
        refuse_if_locked(&relation);
        Some(Self {
            relation,
            placements,
        })
    }

    /// `arguments` are those of `code_train` after the relation.
    pub fn train(&self, arguments: &[Value]) {
        self.remember(Some(arguments));
        self.declare_links();
        self.call_on_each("code_train", arguments);
    }

    /// A shard that has no model, as after a move to another node, is trained.
    pub fn refresh(&self, mode: &str) {
        let arguments = self
            .stored_arguments()
            .unwrap_or_else(|| error::has_no_model(&self.relation));
        self.declare_links();
        let shards = Shards::of(self.relation.oid()).map_or_else(Vec::new, |shards| shards.0);
        let calls = shards.iter().map(|shard| {
            if shard.report.as_ref().is_ok_and(|report| report.has_model) {
                Call::new(&shard.placement, "code_refresh", vec![mode.into()])
            } else {
                Call::new(&shard.placement, "code_train", arguments.clone())
            }
        });
        self.run(calls.collect());
    }

    /// Returns whether any shard had a model.
    pub fn drop(&self) -> bool {
        let results = self.call_on_each("code_drop", &[]);
        let had_own = Catalog::installed(Lock::Read)
            .record(self.relation.oid())
            .is_some();
        self.remember(None);
        had_own || results.iter().any(|had_model| had_model == "t")
    }

    pub fn stored_arguments(&self) -> Option<Vec<Value>> {
        let notes = Notes::installed().list(Some(self.relation.oid()));
        notes.into_iter().find_map(|note| match note.remark {
            Remark::Sharded { arguments } => Some(arguments),
            _ => None,
        })
    }

    fn remember(&self, arguments: Option<&[Value]>) {
        let (notes, table) = (Notes::installed(), self.relation.oid());
        relation::lock_object(notes.oid(), table);
        // One from before the table was distributed would stand in the way of its shards' state.
        Catalog::installed(Lock::Write).remove(table);
        notes.remove(table, |note| matches!(note.remark, Remark::Sharded { .. }));
        if let Some(arguments) = arguments.map(<[Value]>::to_vec) {
            notes.add(&Note::new(table, Remark::Sharded { arguments }), Vec::new());
        }
    }

    /// Citus gives shards their foreign keys, but knows nothing of declared links.
    fn declare_links(&self) {
        // Another user's link to this table is declared when that user trains.
        let is_ours = |link: &&Link| {
            link.is_declared
                && security::may_maintain(link.relation)
                && link.is_permitted(security::current_user())
        };
        for link in Links::of(self.relation.oid()).iter().filter(is_ours) {
            for table in [link.relation, link.domain.table] {
                Relation::open(table, Lock::Read).inspect(refuse_if_locked);
            }
            self.run(link_calls(
                link,
                &citus::placements(link.relation),
                "code_link",
            ));
        }
    }

    pub fn unlink(&self, link: &Link) {
        let mut calls = link_calls(link, &self.placements, "code_unlink");
        // It takes no columns of the target.
        calls.iter_mut().for_each(|call| call.arguments.truncate(2));
        self.run(calls);
    }

    pub fn call_on_each(&self, function: &'static str, arguments: &[Value]) -> Vec<String> {
        let call = |shard| Call::new(shard, function, arguments.to_vec());
        self.run(self.placements.iter().map(call).collect())
    }

    /// Makes every call, and then raises an error if any has failed.
    fn run(&self, calls: Vec<Call>) -> Vec<String> {
        let results = citus::run(&Vec::from_iter(calls.iter().map(Call::command)));
        let mut failures = calls
            .iter()
            .zip(&results)
            .filter_map(|(call, result)| Some((call, result.as_ref().err()?)));
        if let Some((call, cause)) = failures.next() {
            error::raise(
                WRONG_STATE,
                format!("{} failed for {}: {cause}", call.function, call.shard),
                format!(
                    "It failed for {} of {} shards, and is not undone for the others. Each node needs this version of the extension.",
                    1 + failures.count(),
                    calls.len()
                ),
            );
        }
        results.into_iter().flatten().collect()
    }
}

/// This transaction would hold the same lock on the shards, and the other connections would wait for ever.
fn refuse_if_locked(table: &Relation) {
    if table.is_locked_for_maintenance() {
        error::raise(
            IN_USE,
            format!(
                "this transaction has locked the shards of \"{}\"",
                table.name()
            ),
            "Commit first. Their models are changed through other connections.",
        );
    }
}

/// For each of the `shards` of a link's relation that has a shard of its target beside it.
fn link_calls<'a>(link: &Link, shards: &'a [Placement], function: &'static str) -> Vec<Call<'a>> {
    let targets = citus::placements(link.domain.table);
    let call = |shard: &'a Placement| {
        let target = targets.iter().find(|target| shard.is_joined_with(target))?;
        let arguments = vec![
            attribute::names(link.attributes()).into(),
            target.name.clone().into(),
            attribute::names(link.domain.attributes()).into(),
        ];
        Some(Call::new(shard, function, arguments))
    };
    shards.iter().filter_map(call).collect()
}

impl<'a> Call<'a> {
    fn new(shard: &'a Placement, function: &'static str, arguments: Vec<Value>) -> Self {
        Self {
            shard,
            function,
            arguments,
        }
    }

    /// Each argument has its declared type, or another user's function of the same name could be called.
    fn command(&self) -> Command<'a> {
        let signature = spi::select_in_catalog(&format!(
            "SELECT p.pronamespace::regnamespace::text, format('pg_catalog.%I', t.typname)
             FROM pg_extension e JOIN pg_depend d ON d.refobjid = e.oid AND d.deptype = 'e'
             JOIN pg_proc p ON d.classid = p.tableoid AND d.objid = p.oid,
                  unnest(p.proargtypes) WITH ORDINALITY AS a (type, place)
             JOIN pg_type t ON t.oid = a.type
             WHERE e.extname = 'code' AND p.proname = {} ORDER BY p.pronargs DESC, a.place",
            text::quote_literal(self.function)
        ));
        let schema = signature[0][0].text().unwrap_or_default();
        let values =
            std::iter::once(self.shard.literal()).chain(self.arguments.iter().map(literal));
        let typed = |(value, row): (String, &Vec<Value>)| {
            format!("{value}::{}", row[1].text().unwrap_or_default())
        };
        let arguments = Vec::from_iter(values.zip(&signature).map(typed)).join(", ");
        Command {
            node: &self.shard.node,
            sql: format!("SELECT {schema}.{}({arguments})", self.function),
        }
    }
}

fn literal(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::Bool(value) => format!("'{value}'"),
        Value::Int(value) => format!("'{value}'"),
        Value::Float(value) => format!("'{value}'"),
        Value::Text(value) => text::quote_literal(value),
        Value::Array(values) => {
            format!(
                "ARRAY[{}]::pg_catalog.text[]",
                Vec::from_iter(values.iter().map(literal)).join(", ")
            )
        }
    }
}
