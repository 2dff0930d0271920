//! Finding a profile's file and the files that it includes.

use std::path::Path;

use super::schema::{File, Include};
use crate::common::source::{Mistake, Source, suggest};

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/profiles.rs"));
const BUILT_IN_MARK: &str = " (built in)";
const MAX_PARTS: usize = 32;

/// One file of a profile.
pub struct Part {
    pub source: Source,
    pub file: File,
    pub offset: i32,
}

/// The built-in profiles. Files in subfolders are only there to be included.
pub fn built_in_names() -> impl Iterator<Item = &'static str> {
    BUILT_IN.iter().map(|(name, _)| *name).filter(|name| !name.contains('/'))
}

/// The text of a built-in name, or of a path from `folder`.
pub fn find(name: &str, folder: &Path) -> Result<Source, String> {
    if let Some((_, text)) = BUILT_IN.iter().find(|(known, _)| *known == name) {
        return Ok(Source { name: format!("{name}{BUILT_IN_MARK}"), text: (*text).to_owned() });
    }
    let path = folder.join(name);
    if name.ends_with(".toml") || path.is_file() {
        return Source::read(&path).map_err(|mistake| mistake.0);
    }
    Err(format!("there is no built-in profile `{name}`; {}", suggest(name, built_in_names())))
}

/// The included files first, and `source` last.
pub fn gather(source: Source) -> Result<Vec<Part>, Mistake> {
    let mut parts = Vec::new();
    let mut allowance = MAX_PARTS;
    add(source, 0, &mut parts, &mut allowance)?;
    Ok(parts)
}

fn add(
    source: Source,
    offset: i32,
    parts: &mut Vec<Part>,
    allowance: &mut usize,
) -> Result<(), Mistake> {
    let file: File = source.parse()?;
    let folder = Path::new(&source.name).parent().unwrap_or(Path::new(""));
    for (index, include) in file.include.iter().enumerate() {
        let (name, further) = match include {
            Include::Plain(name) => (name, 0),
            Include::Moved { profile, offset } => (profile, *offset),
        };
        let wrong = |cause: &str| source.mistake(&["include", &index.to_string()], cause, "");
        *allowance = allowance.checked_sub(1).ok_or_else(|| {
            wrong(&format!("more than {MAX_PARTS} files are included; does one include itself?"))
        })?;
        let included = find(name, folder).map_err(|cause| wrong(&cause))?;
        add(included, offset.saturating_add(further), parts, allowance)?;
    }
    parts.push(Part { source, file, offset });
    Ok(())
}

impl Part {
    pub fn is_built_in(&self) -> bool {
        self.source.name.ends_with(BUILT_IN_MARK)
    }

    pub fn moved(&self, address: u16, by: u32) -> Option<u16> {
        u16::try_from(i64::from(address) + i64::from(self.offset) + i64::from(by)).ok()
    }

    pub fn mistake(&self, keys: &[&str], cause: &str) -> Mistake {
        self.source.mistake(keys, cause, "")
    }
}
