fn main() -> std::process::ExitCode {
    kithfs::main()
}
