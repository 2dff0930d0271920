//! The manual and the examples, held against the binary. The site file's keys are held against
//! their types in `src/config/reference_tests.rs`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::simulator::Simulator;
use crate::support::{Folder, repository, wait_until};

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(repository().join(folder)).unwrap().map(|file| file.unwrap().path());
    let files: Vec<_> = all.filter(|path| path.extension() == Some(extension.as_ref())).collect();
    assert!(!files.is_empty(), "no .{extension} file in {folder}");
    files
}

fn read(path: impl AsRef<Path>) -> String {
    let path = repository().join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// A page without its code blocks.
fn prose(path: &Path) -> String {
    read(path).split("```").step_by(2).collect()
}

fn links(text: &str) -> impl Iterator<Item = &str> {
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    targets.filter(|target| !target.contains("://"))
}

/// As GitHub makes them from headings.
fn anchors(path: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    prose(path).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn flags(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
    words.filter(|word| word.len() > 2 && word.starts_with("--")).map(str::to_owned).collect()
}

/// Every command at or under `words`, with its help.
fn commands(words: &[&str]) -> Vec<(String, String)> {
    let help = Folder::new().run(&[words, &["--help"]].concat()).success();
    let Some((_, list)) = help.split_once("Commands:\n") else {
        return vec![(words.join(" "), help)];
    };
    let names = list.lines().map_while(|line| line.split_whitespace().next());
    names
        .filter(|name| *name != "help")
        .flat_map(|name| commands(&[words, &[name]].concat()))
        .collect()
}

/// The commands that `docs/commands.md` lists, each with its row.
fn listed_commands() -> Vec<(String, String)> {
    let page = read("docs/commands.md");
    let table = page.split("\n\n").find(|block| block.starts_with("| Command |")).unwrap();
    let mut listed = Vec::new();
    for row in table.lines().skip(2) {
        for usage in row.split(" | ").next().unwrap().split('`').skip(1).step_by(2) {
            let is_name = |word: &&str| word.chars().all(|c| c.is_ascii_lowercase() || c == '-');
            let name: Vec<_> = usage.split(' ').take_while(is_name).collect();
            listed.push((name.join(" "), row.to_owned()));
        }
    }
    listed
}

#[test]
fn the_manual_lists_the_commands_and_options_that_exist() {
    let (real, listed) = (commands(&[]), listed_commands());
    let names = |all: &[(String, String)]| -> BTreeSet<_> {
        all.iter().map(|(name, _)| name.clone()).collect()
    };
    assert_eq!(names(&listed), names(&real));
    let common = flags(&Folder::new().run(&["--help"]).success());
    for (name, help) in &real {
        let (_, row) = listed.iter().find(|(listed, _)| listed == name).unwrap();
        let own = &flags(help) - &common;
        let unknown = &flags(row) - &own;
        assert!(unknown.is_empty(), "`{name}` has no {unknown:?}");
        let pages =
            links(row).filter_map(|link| link.split('#').next()).filter(|page| !page.is_empty());
        let linked: String = pages.map(|page| read(format!("docs/{page}"))).collect();
        let missing = &own - &flags(&format!("{row}\n{linked}"));
        assert!(missing.is_empty(), "the manual lacks {missing:?} of `{name}`");
    }
}

pub fn assert_passes_check(path: &Path) {
    let site = read(path);
    let secrets = site.split("${").skip(1).filter_map(|rest| rest.split('}').next());
    let folder = Folder::with_site(&site);
    let mut check = folder.command(&["check"]);
    let done = check.envs(secrets.map(|name| (name, "a-secret-for-this-test"))).output().unwrap();
    let said = String::from_utf8([done.stdout, done.stderr].concat()).unwrap();
    assert!(done.status.success() && !said.contains("Warning"), "{}: {said}", path.display());
}

#[test]
fn every_example_passes_check_without_a_warning() {
    files("config/examples", "toml").iter().for_each(|path| assert_passes_check(path));
}

#[test]
fn every_relative_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in files("docs", "md").into_iter().chain([repository().join("README.md")]) {
        for link in links(&prose(&page)) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || anchor.is_empty() || anchors(&target).iter().any(|a| a == anchor);
            if !target.exists() || !has_anchor() {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn getting_started_leads_from_a_port_to_a_dry_run() {
    let guide = read("docs/getting-started.md");
    let house = ["--also", "eastron-sdm630@1", "--load-w", "2300", "--pv-w", "800"];
    let (simulator, folder) = (Simulator::pty("wattsonic-ems", &house), Folder::new());
    for line in folder.run(&["init", &simulator.address]).success().lines() {
        assert!(guide.contains(line), "the guide does not show `{line}`");
    }
    let mut blocks = guide.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
    let control = blocks.find(|block| block.contains("[control]")).unwrap();
    let site = read(folder.path("wattloop.toml"));
    folder.write("wattloop.toml", format!("{site}\n{control}\n[web]\nenabled = false\n"));
    folder.run(&["check", "--connect"]).success();

    let mut daemon = folder.start(&["run", "--dry-run"]);
    let shown = guide.lines().find(|line| line.starts_with("Control ")).unwrap();
    wait_until(shown, || folder.run(&["status"]).stdout.contains(shown));
    assert!(daemon.stop(Signal::TERM).success());
    assert_eq!(simulator.writes(), []);
}
