# shellcheck shell=bash
# Shared by the other scripts, which run from the project's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Debian 12's PostgreSQL, or on a later Debian whichever one it has.
debian_major() {
    local packages
    packages=$(apt-cache pkgnames postgresql-server-dev- | grep -Eo '[0-9]+$' | sort -n) || true
    grep -x 15 <<<"$packages" || grep -Em1 '^1[678]$' <<<"$packages" || echo 15
}

target=$PWD/target
python=$target/venv/bin/python
profile=${PROFILE:-release}
# A slower build is kept apart, so that nobody installs it by mistake.
dist=$target/dist
[ "$profile" = release ] || dist=$target/dist-$profile
export PATH=$PATH:$HOME/.cargo/bin

say() {
    printf '\n==> %s\n' "$*" >&2
}

# The pg_config of a major version or of "assertions": the system's, or one from scripts/setup.
pg_config_of() {
    local candidate
    for candidate in "/usr/lib/postgresql/$1/bin/pg_config" "$target/servers/$1/bin/pg_config"; do
        if [ -x "$candidate" ] && [ -e "$("$candidate" --includedir-server)/postgres.h" ]; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Whether a major version is installed, or scripts/setup can install it.
is_available() {
    [ "$1" = "$(debian_major)" ] || pg_config_of "$1" >/dev/null || command -v micromamba >/dev/null
}

# Sets `majors` to the versions given, or else to the supported ones that are available.
choose_majors() {
    local major
    majors=("$@")
    [ $# = 0 ] || return 0
    for major in 15 16 17 18; do
        if is_available "$major"; then
            majors+=("$major")
        else
            say "Leaving out PostgreSQL $major: install it, or micromamba, to include it"
        fi
    done
}

# Runs cargo against a major version. Usage: cargo_for MAJOR ARGUMENT...
cargo_for() {
    local major=$1 pg_config
    shift
    if ! pg_config=$(pg_config_of "$major"); then
        echo "PostgreSQL $major's headers are missing. Run: scripts/setup $major" >&2
        exit 1
    fi
    PGRX_PG_CONFIG_PATH=$pg_config cargo "$@"
}

extension_version() {
    sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml
}

tarball_of() {
    echo "$dist/code-$(extension_version)-pg$1-$(uname -m).tar.gz"
}
