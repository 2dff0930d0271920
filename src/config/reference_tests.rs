//! Holds the manual against the site file's types. The keys come from serde and the pages from the
//! index in `docs/configuration.md`, so there is no list here to keep up.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserialize, Deserializer, IntoDeserializer, Visitor};

use super::File;
use crate::config::Config;

const REFERENCE: &str = "configuration.md";
/// Stands for any key of a map, as it does in the manual.
const ANY_NAME: &str = "NAME";

type Keys = BTreeSet<String>;

/// Follows a path of keys into a type, and fails with what it finds there.
#[derive(Clone, Copy)]
struct Probe<'a>(&'a [&'a str]);

#[derive(Debug, thiserror::Error)]
#[error("{self:?}")]
enum Found {
    Table(&'static [&'static str]),
    Map,
    Value,
}

impl serde::de::Error for Found {
    fn custom<T>(_: T) -> Self {
        Self::Value
    }
}

impl<'de> IntoDeserializer<'de, Found> for Probe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl Probe<'_> {
    fn enter<'de, V: Visitor<'de>>(self, here: Found, visitor: V) -> Result<V::Value, Found> {
        let (key, rest) = self.0.split_first().ok_or(here)?;
        visitor.visit_map(MapDeserializer::new([(*key, Probe(rest))].into_iter()))
    }
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Found;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Found> {
        Err(Found::Value)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Found> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Found> {
        visitor.visit_seq(SeqDeserializer::new([self].into_iter()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Found> {
        self.enter(Found::Map, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Found> {
        self.enter(Found::Table(keys), visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct tuple tuple_struct enum identifier ignored_any
    }
}

/// The keys of every table at or under `path`, by dotted path.
fn accepted(path: &[&str]) -> BTreeMap<String, Keys> {
    let below = |key: &&str| accepted(&[path, &[*key]].concat());
    match File::deserialize(Probe(path)).err() {
        Some(Found::Table(keys)) => {
            let own = (path.join("."), keys.iter().map(|key| key.to_string()).collect());
            keys.iter().flat_map(below).chain([own]).collect()
        }
        Some(Found::Map) => below(&ANY_NAME),
        _ => BTreeMap::new(),
    }
}

fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")
}

fn page(name: &str) -> String {
    fs::read_to_string(docs().join(name)).unwrap()
}

fn code_spans(text: &str) -> impl Iterator<Item = String> {
    text.split('`').skip(1).step_by(2).map(str::to_owned)
}

/// The rows of each table whose header starts with `title`.
fn tables(text: &str, title: &str) -> Vec<Vec<Vec<String>>> {
    let cells = |row: &str| row.split('|').skip(1).map(|cell| cell.trim().to_owned()).collect();
    let found = text.split("\n\n").filter(|block| block.starts_with(&format!("| {title}")));
    found.map(|table| table.lines().skip(2).map(cells).collect()).collect()
}

/// A table of the site file, and the tables of keys in the section that the index links to.
struct Entry {
    path: String,
    link: String,
    tables: Vec<Vec<Vec<String>>>,
}

fn index() -> Vec<Entry> {
    let entry = |row: &Vec<String>| {
        let link = row[1].split_once("](").unwrap().1.trim_end_matches(')');
        let (name, anchor) = link.split_once('#').unwrap();
        let text = page(if name.is_empty() { REFERENCE } else { name });
        let is_linked = |section: &&str| {
            let title = section.lines().next().unwrap().trim_start_matches(['#', ' ']);
            title.to_lowercase().replace(' ', "-") == anchor
        };
        let section = text.split("\n##").find(is_linked).unwrap_or_else(|| panic!("no {link}"));
        let path = row[0].trim_matches(['`', '[', ']']).to_owned();
        Entry { path, link: link.to_owned(), tables: tables(section, "Key") }
    };
    tables(&page(REFERENCE), "Table")[0].iter().map(entry).collect()
}

fn keys_of(table: &[Vec<String>]) -> Keys {
    table.iter().flat_map(|row| code_spans(&row[0])).collect()
}

#[test]
fn every_key_of_the_site_file_is_in_the_manual() {
    let index = index();
    for (path, keys) in accepted(&[]).into_iter().filter(|(path, _)| !path.is_empty()) {
        let (parent, own_key) = path.rsplit_once('.').unwrap_or_default();
        let listed = |path: &str| index.iter().find(|entry| entry.path == path);
        let entry = listed(&path).or(listed(parent));
        let entry = entry.unwrap_or_else(|| panic!("[{path}] is not in the index"));
        // A small inner table may be described in its own key's row.
        let own_row = entry.tables.iter().flatten().find(|row| row[0] == format!("`{own_key}`"));
        let in_row = own_row.map(|row| code_spans(&row[2]).collect());
        let lists = entry.tables.iter().map(|table| keys_of(table)).chain(in_row);
        let missing = lists.map(|list| &keys - &list).min_by_key(Keys::len).unwrap_or(keys);
        assert!(missing.is_empty(), "{} lacks {missing:?} of [{path}]", entry.link);
    }
}

#[test]
fn every_key_in_the_manual_is_one_of_the_site_file() {
    for Entry { path, link, tables } in index() {
        let known = accepted(&path.split('.').collect::<Vec<_>>());
        assert!(known.contains_key(&path), "the index has [{path}], and the site file does not");
        for listed in tables.iter().map(|table| keys_of(table)) {
            let unknown = known.values().map(|keys| &listed - keys).min_by_key(Keys::len).unwrap();
            assert!(unknown.is_empty(), "{link} has {unknown:?}, and [{path}] does not");
        }
    }
}

#[test]
fn writing_out_a_default_of_the_reference_changes_nothing() {
    let plain = "[site]\n[bus.NAME]\nserial = 'port'\n\
        [device.NAME]\nbus = 'NAME'\nprofile = 'aecc-storage'\n[device.NAME.poll]\n\
        [battery]\ncapacity_kwh = 1\nmax_charge_w = 1\nmax_discharge_w = 1\n[grid]\n\
        [control]\ninverter = 'NAME'\n[share]\nlisten = '127.0.0.1:0'\n";
    let meaning = |text: &str| {
        let c = Config::from_text(text);
        let gains: Vec<_> = c.devices[0]
            .profile
            .signals
            .iter()
            .flat_map(|s| s.registers())
            .map(|r| r.codec.gain)
            .collect();
        let site = (c.name, c.timezone, c.data_dir, c.buses, c.devices[0].poll, gains);
        (site, c.battery, c.grid, c.control, c.share)
    };
    let (usual, mut compared) = (meaning(plain), 0);
    for entry in index().iter().filter(|entry| entry.link.starts_with('#')) {
        for row in entry.tables.iter().flatten().filter(|row| row[1].starts_with('`')) {
            let [key, default] = [0, 1].map(|cell| code_spans(&row[cell]).next().unwrap());
            let header = format!("[{}]\n", entry.path);
            assert!(plain.contains(&header), "add {header} to this test's site");
            let text = plain.replace(&header, &format!("{header}{key} = {default}\n"));
            assert!(meaning(&text) == usual, "`{key}` of {header} does not default to {default}");
            compared += 1;
        }
    }
    assert!(compared > 0);
}

#[test]
fn every_toml_block_of_the_manual_is_part_of_a_site_file() {
    let pages = fs::read_dir(docs()).unwrap().map(|file| file.unwrap().path());
    // The blocks of that page are parts of profiles.
    let pages = pages
        .filter(|path| path.extension() == Some("md".as_ref()) && !path.ends_with("profiles.md"));
    let mut parsed = 0;
    for path in pages.chain([docs().with_file_name("README.md")]) {
        let text = fs::read_to_string(&path).unwrap_or_else(|e| panic!("{}: {e}", path.display()));
        for rest in text.split("```toml\n").skip(1) {
            if let Err(error) = toml::from_str::<File>(rest.split("```").next().unwrap()) {
                panic!("{}: {error}", path.display());
            }
            parsed += 1;
        }
    }
    assert!(parsed > 0);
}
