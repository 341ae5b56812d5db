//! Where other extensions stand in the chains of the planner's hooks.

use std::sync::OnceLock;

use pgrx::pg_sys;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Neighbours {
    None,
    /// Only such as were loaded earlier, which our hook calls.
    Inside,
    /// Core calls another extension's hook before ours.
    Outside,
}

/// The address of each hook that core calls, if any.
#[derive(Clone, Copy)]
pub struct Hooks {
    scans: Option<usize>,
    joins: Option<usize>,
    join_search: Option<usize>,
}

impl Hooks {
    pub fn now() -> Self {
        // SAFETY: only this thread sets the hooks.
        unsafe {
            Self {
                scans: pg_sys::set_rel_pathlist_hook.map(|hook| hook as usize),
                joins: pg_sys::set_join_pathlist_hook.map(|hook| hook as usize),
                join_search: pg_sys::join_search_hook.map(|hook| hook as usize),
            }
        }
    }
}

struct Chains {
    earlier: Hooks,
    ours: Hooks,
}

static CHAINS: OnceLock<Chains> = OnceLock::new();

/// Call it right after setting our hooks, with those that they have replaced.
pub fn note_installed(earlier: Hooks) {
    CHAINS.get_or_init(|| Chains {
        earlier,
        ours: Hooks::now(),
    });
}

#[inline]
fn in_chain(hook: impl Fn(Hooks) -> Option<usize>) -> Neighbours {
    let chains = CHAINS.get().expect("it is set before any hook runs");
    if hook(Hooks::now()) != hook(chains.ours) {
        Neighbours::Outside
    } else if hook(chains.earlier).is_some() {
        Neighbours::Inside
    } else {
        Neighbours::None
    }
}

pub fn for_scans() -> Neighbours {
    in_chain(|hooks| hooks.scans)
}

pub fn for_joins() -> Neighbours {
    in_chain(|hooks| hooks.joins)
}

pub fn for_join_search() -> Neighbours {
    in_chain(|hooks| hooks.join_search)
}
