//! Lists the built-in profiles and strategies for embedding, so that adding one needs no Rust.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    embed("config/devices", "toml", "include_str", "profiles.rs")?;
    embed("plugins/dist", "wasm", "include_bytes", "plugins.rs")
}

/// Writes an expression `&[(name, content), …]`, where a name is a path without its extension.
fn embed(folder: &str, extension: &str, include: &str, output: &str) -> io::Result<()> {
    println!("cargo::rerun-if-changed={folder}");
    let mut files = Vec::new();
    collect(Path::new(folder), &mut files)?;
    let mut names: Vec<_> = files
        .iter()
        .filter(|file| file.extension().is_some_and(|found| found == extension))
        .filter_map(|file| {
            Some(file.strip_prefix(folder).ok()?.with_extension("").to_str()?.to_owned())
        })
        .collect();
    names.sort();
    let mut list = String::from("&[");
    for name in names {
        let path = format!("/{folder}/{name}.{extension}");
        let _ = write!(
            list,
            "({name:?}, {include}!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))),"
        );
    }
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    fs::write(out_dir.join(output), list + "]")
}

fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, files)?;
        } else {
            files.push(path);
        }
    }
    Ok(())
}
