fn main() -> std::process::ExitCode {
    wattloop::main()
}
