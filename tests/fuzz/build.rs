//! No built-in profiles: they are the starting corpus instead.

fn main() -> std::io::Result<()> {
    let folder = std::path::PathBuf::from(std::env::var_os("OUT_DIR").unwrap_or_default());
    std::fs::write(folder.join("profiles.rs"), "&[]")
}
