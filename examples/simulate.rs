//! The program that `scripts/simulate` builds and runs.

fn main() -> std::process::ExitCode {
    kithfs::simulation::main()
}
