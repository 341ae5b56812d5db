//! What a Citus coordinator shows of a table, from what the nodes report of its shards.

use serde::{Deserialize, Serialize};

use super::service::{Service, State};
use super::summary::Summary;
use crate::citus::{self, Command, Node, Placement};
use crate::pg::Oid;

/// Each part is left out if the user may not know it.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub rows: f64,
    /// An owner who may not see the model may still refresh it.
    pub has_model: bool,
    pub model: Option<Summary>,
    /// Those that lead from the shard.
    pub links: Vec<ReportedLink>,
}

#[derive(Serialize, Deserialize)]
pub struct ReportedLink {
    pub columns: Vec<String>,
    /// Quoted, with its schema.
    pub target: String,
    pub service: Service,
}

pub struct Shard {
    pub placement: Placement,
    /// The error is the node's, or says that it cannot be reached.
    pub report: Result<Report, String>,
}

/// All the copies of a table's shards.
pub struct Shards(pub Vec<Shard>);

impl Shards {
    /// Asks each node once. `None` unless Citus manages the table.
    pub fn of(table: Oid) -> Option<Self> {
        let mut placements = citus::placements(table);
        placements.first()?;
        placements.sort_by_key(|placement| placement.node.to_string());
        let by_node = || placements.chunk_by(|a, b| a.node == b.node);
        let commands = Vec::from_iter(by_node().map(|of_node| question(&of_node[0].node, of_node)));
        let mut shards = Vec::new();
        for (of_node, answer) in by_node().zip(citus::run(&commands)) {
            let parse = |json: String| {
                serde_json::from_str::<Vec<Option<Report>>>(&json)
                    .map_err(|error| error.to_string())
            };
            let mut reports = answer.and_then(parse).map(Vec::into_iter);
            for placement in of_node {
                let report = reports.as_mut().map_err(|error| error.clone());
                shards.push(Shard {
                    placement: placement.clone(),
                    report: report.map(|reports| reports.next().flatten().unwrap_or_default()),
                });
            }
        }
        shards.sort_by_key(|shard| shard.placement.shard);
        Some(Self(shards))
    }

    /// One copy of each shard, with a model if any has one.
    fn distinct(&self) -> impl Iterator<Item = &Report> {
        let by_shard = self
            .0
            .chunk_by(|a, b| a.placement.shard == b.placement.shard);
        by_shard.filter_map(|copies| {
            let reports = copies.iter().filter_map(|copy| copy.report.as_ref().ok());
            reports.max_by_key(|report| report.model.is_some())
        })
    }

    pub fn rows(&self) -> f64 {
        self.distinct().map(|report| report.rows).sum()
    }

    /// Sizes and times are summed over all copies, and rows over one of each shard.
    pub fn summary(&self) -> Summary {
        let copies = Vec::from_iter(self.0.iter().filter_map(Shard::model));
        let distinct = Vec::from_iter(self.distinct().filter_map(|report| report.model.as_ref()));
        let trained_rows: u64 = distinct.iter().filter_map(|model| model.trained_rows).sum();
        let mean = |share: fn(&Summary) -> Option<f64>| {
            let weighted = |model: &&Summary| Some(share(model)? * model.trained_rows? as f64);
            let sum = distinct.iter().filter_map(weighted).reduce(|a, b| a + b);
            sum.map(|sum| sum / trained_rows.max(1) as f64)
        };
        let mut drifted = Vec::from_iter(
            copies
                .iter()
                .filter_map(|model| model.drifted_columns.clone())
                .flatten(),
        );
        drifted.sort();
        drifted.dedup();
        let fitted_rows = |model: &&Summary| model.sample_rows.or(model.trained_rows);
        let is_sampled = distinct.iter().any(|model| model.sample_rows.is_some());
        let all = || copies.iter();
        Summary {
            service: self.service(
                |report| report.model.as_ref().map(|model| &model.service),
                "has no model",
            ),
            columns: all().filter_map(|model| model.columns).max(),
            blocks: Some(all().filter_map(|model| model.blocks).sum()),
            segments: all().filter_map(|model| model.segments).max(),
            size_bytes: Some(all().filter_map(|model| model.size_bytes).sum()),
            trained_rows: Some(trained_rows),
            sample_rows: is_sampled.then(|| distinct.iter().filter_map(fitted_rows).sum()),
            trained_at: all().filter_map(|model| model.trained_at).min(),
            train_seconds: Some(all().filter_map(|model| model.train_seconds).sum()),
            under_row_security: all().filter_map(|model| model.under_row_security).min(),
            changed_fraction: mean(|model| model.changed_fraction),
            drift: mean(|model| model.drift),
            drifted_columns: Some(drifted),
        }
    }

    /// Of the link from `columns` to the table whose shards are `targets`.
    pub fn link_service(&self, columns: &[String], targets: &[Placement]) -> Service {
        let is_sought = |link: &&ReportedLink| {
            link.columns == columns && targets.iter().any(|target| target.name == link.target)
        };
        self.service(
            |report| Some(&report.links.iter().find(is_sought)?.service),
            "has no such link",
        )
    }

    /// The state that all shards are in, or else what they come to together. The reason is that of the
    /// first which is not ready.
    fn service<'s>(
        &'s self,
        of_report: impl Fn(&'s Report) -> Option<&'s Service>,
        if_none: &str,
    ) -> Service {
        let (mut states, mut faults) = (Vec::new(), Vec::new());
        for Shard { placement, report } in &self.0 {
            let service = report.as_ref().map(&of_report);
            states.push(
                service
                    .ok()
                    .flatten()
                    .map_or(State::Unused, |own| own.state),
            );
            faults.extend(match service {
                Err(error) => Some(format!("{placement} gave no answer: {error}")),
                Ok(None) => Some(format!("{placement} {if_none}")),
                Ok(Some(Service {
                    state: State::Ready,
                    ..
                })) => None,
                Ok(Some(Service { state, reason })) => Some(format!(
                    "{placement} is {}: {}",
                    state.name(),
                    reason.as_deref().unwrap_or_default()
                )),
            });
        }
        let serves = |state: &State| matches!(state, State::Ready | State::Partial);
        let state = if states.iter().all(|&state| state == states[0]) {
            states[0]
        } else if states.iter().any(serves) {
            State::Partial
        } else {
            State::Unused
        };
        let reason = faults.first().map(|first| match faults.len() {
            1 => first.clone(),
            count => format!("{first} (one of {count} shards that are not ready)"),
        });
        Service { state, reason }
    }
}

impl Shard {
    pub fn model(&self) -> Option<&Summary> {
        self.report.as_ref().ok()?.model.as_ref()
    }
}

fn question<'a>(node: &'a Node, placements: &[Placement]) -> Command<'a> {
    let names = Vec::from_iter(placements.iter().map(Placement::literal)).join(", ");
    Command {
        node,
        sql: format!(
            "SELECT pg_catalog.json_agg(code_catalog.shard_report(pg_catalog.to_regclass(name))::pg_catalog.json ORDER BY place)
             FROM pg_catalog.unnest(ARRAY[{names}]) WITH ORDINALITY AS shards (name, place)"
        ),
    }
}
