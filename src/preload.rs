//! Will other connections have the planner hook?

use std::sync::atomic::{AtomicBool, Ordering};

use crate::pg::{security, session, spi, text};

static IS_SHARED_PRELOAD: AtomicBool = AtomicBool::new(false);

pub fn note_shared_preload() {
    IS_SHARED_PRELOAD.store(true, Ordering::Relaxed);
}

/// What to do so that new connections load the library, if they would not.
pub fn missing_step() -> Option<String> {
    if IS_SHARED_PRELOAD.load(Ordering::Relaxed) {
        return None;
    }
    let libraries = session_libraries();
    let is_ours = |library: &String| {
        let file = library.rsplit('/').next().unwrap_or(library);
        ["code", "code.so"].contains(&file)
    };
    if libraries.iter().any(is_ours) {
        return None;
    }
    // Only a superuser may see which other libraries are loaded.
    if !libraries.is_empty() && !security::is_superuser() {
        return Some("Ask a superuser to add code to session_preload_libraries.".to_owned());
    }
    let all = libraries.iter().map(String::as_str).chain(["code"]);
    Some(format!(
        "As a superuser, run ALTER DATABASE {} SET session_preload_libraries = {}; \
         or add code to shared_preload_libraries and restart.",
        text::quote_identifier(&session::database_name()),
        all.map(text::quote_literal).collect::<Vec<_>>().join(", "),
    ))
}

/// The database's setting may be newer than this connection, so it comes first.
fn session_libraries() -> Vec<String> {
    let of_database = session::with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], || {
        spi::select(&format!(
            "SELECT unnest(setconfig) FROM pg_db_role_setting WHERE setrole = 0 AND setdatabase = {}",
            session::database().to_u32()
        ))
    });
    let mut settings = of_database.iter().filter_map(|row| row[0].text());
    let list = match settings.find_map(|s| s.strip_prefix("session_preload_libraries=")) {
        Some(list) => list.to_owned(),
        None => session::setting(c"session_preload_libraries"),
    };
    text::split_paths(&list).unwrap_or_default()
}
