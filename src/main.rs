//! The `baseview` command.

fn main() -> std::process::ExitCode {
    baseview::run()
}
