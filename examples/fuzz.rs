//! The libFuzzer program that `scripts/fuzz` builds. `KITHFS_FUZZ` names the target, and its seeds are written into
//! the current directory.

#![no_main]

use std::sync::LazyLock;

use kithfs::fuzz::Target;

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("KITHFS_FUZZ").unwrap_or_default();
    Target::named(&name).expect("KITHFS_FUZZ must be records, packs or text")
});

fn write_seeds() {
    for (number, seed) in TARGET.seeds().iter().enumerate() {
        std::fs::write(format!("seed-{number}"), seed).expect("the current directory can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| TARGET.run(input));
