//! The names in the statements that pg_stat_statements has recorded.
//!
//! Their texts are only split into words. Parsing them would lock their tables, and would need each
//! one's `search_path` and the types of its parameters. A name that two tables share may so count
//! for both, which at worst changes the order of some advice.

use std::iter::Peekable;
use std::str::Chars;

use rustc_hash::FxHashSet;

use crate::pg::spi;

/// The view, if it works and the current user may read it. Its setting exists only if its library
/// is preloaded.
const VIEW: &str = "
    SELECT c.oid::regclass::text FROM pg_extension e
    JOIN pg_class c ON (c.relnamespace, c.relname) = (e.extnamespace, e.extname)
    WHERE e.extname = 'pg_stat_statements' AND c.relowner = e.extowner
      AND has_schema_privilege(c.relnamespace, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
      AND EXISTS (SELECT FROM pg_settings WHERE name = 'pg_stat_statements.max')";
/// These two bound the memory. Of a longer text the end is read, since the filters are there.
const MAX_STATEMENTS: usize = 5000;
const MAX_CHARACTERS: usize = 10_000;

#[derive(Default)]
pub struct Statement {
    /// The words in the clauses that filter, join or group rows.
    pub in_conditions: FxHashSet<String>,
    /// The words in the clauses that name tables.
    pub in_sources: FxHashSet<String>,
}

#[derive(Clone, Copy)]
enum Section {
    Sources,
    Conditions,
    Other,
}

/// Those of this database whose texts the current user may see. Others read as a placeholder.
pub fn recorded() -> Vec<Statement> {
    let found = spi::select_in_catalog(VIEW);
    let Some(view) = found.first().and_then(|row| row[0].text()) else {
        return Vec::new();
    };
    let texts = spi::select_in_catalog(&format!(
        "SELECT right(query, {MAX_CHARACTERS}) FROM {view}
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
         ORDER BY calls DESC LIMIT {MAX_STATEMENTS}"
    ));
    let texts = texts.iter().filter_map(|row| row[0].text());
    texts.map(Statement::of).collect()
}

impl Statement {
    fn of(text: &str) -> Self {
        let (mut statement, mut rest) = (Self::default(), text.chars().peekable());
        // A subquery has sections of its own, after which the one around it goes on.
        let (mut section, mut enclosing) = (Section::Other, Vec::new());
        while let Some(next) = rest.next() {
            match next {
                '(' => enclosing.push(section),
                ')' => section = enclosing.pop().unwrap_or(section),
                '"' => statement.add(section, until('"', &mut rest)),
                '\'' => _ = until('\'', &mut rest),
                '-' if rest.peek() == Some(&'-') => _ = until('\n', &mut rest),
                '/' if rest.next_if_eq(&'*').is_some() => skip_comment(&mut rest),
                first if is_in_word(first) => {
                    let others = std::iter::from_fn(|| rest.next_if(|&next| is_in_word(next)));
                    let mut word = String::from_iter(std::iter::once(first).chain(others));
                    word.make_ascii_lowercase();
                    match section_opened_by(&word) {
                        Some(opened) => section = opened,
                        None => statement.add(section, word),
                    }
                }
                _ => {}
            }
        }
        statement
    }

    fn add(&mut self, section: Section, name: String) {
        match section {
            Section::Sources => _ = self.in_sources.insert(name),
            Section::Conditions => _ = self.in_conditions.insert(name),
            Section::Other => {}
        }
    }
}

fn section_opened_by(word: &str) -> Option<Section> {
    match word {
        "from" | "join" | "update" => Some(Section::Sources),
        "where" | "on" | "using" | "group" | "having" => Some(Section::Conditions),
        // CREATE INDEX ... ON and the like name no source, so their words count for no table.
        "select" | "set" | "order" | "returning" => Some(Section::Other),
        _ => None,
    }
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '$'
}

/// Takes `end` too, and leaves it out of the result.
fn until(end: char, rest: &mut Peekable<Chars>) -> String {
    rest.take_while(|&next| next != end).collect()
}

fn skip_comment(rest: &mut Peekable<Chars>) {
    while let Some(next) = rest.next() {
        if next == '*' && rest.next_if_eq(&'/').is_some() {
            return;
        }
    }
}
