use std::process::Stdio;

use super::server::Server;
use super::*;

const SITE_FILE: &str = "[site]\nname = 'home'\ntimezone = 'Europe/Berlin'\ndata_dir = 'data'\n";

#[test]
fn a_range_in_local_time_comes_out_as_csv() {
    let folder = with_old_journal(SITE_FILE);
    let csv = folder.run(&["export", "--from", "2026-02-01 01:00", "--to", "2026-02-01T00:20:00Z"]);
    assert_eq!(
        csv.success(),
        "time,grid_w,import_kwh\n\
         2026-02-01T00:00:00.000000Z,-900,1000\n\
         2026-02-01T00:10:00.000001Z,-893,1000.0125\n"
    );
    assert_eq!(folder.run(&["export", "--to", "2026-01-01"]).success(), "time\n");
}

#[test]
fn text_stays_text_and_devices_are_told_apart() {
    let (folder, device) = (with_old_journal(SITE_FILE), "Süd, \"Dach\"");
    let one = folder.run(&["export", "--device", device]).success();
    let start =
        "time,note,third\n2026-02-01T00:40:00.000004Z,'=step 04 of 432,1.3333333333333333\n";
    assert!(one.starts_with(start), "{one}");
    assert_eq!(exported(&folder, &["--measurement", "device"])[0]["device"], device);
}

#[test]
fn line_protocol_loads_into_influxdb() {
    let Some(server) = Server::influxdb() else { return };
    let folder = with_old_journal(SITE_FILE);
    let lines = folder.run(&["export", "--measurement", "all", "--format", "line"]).success();
    server.query("", "CREATE DATABASE energy");
    assert_eq!(server.request("POST", "/write?db=energy", &lines).unwrap().0, 204);
    let count = |query| server.rows("energy", query).len();
    assert_eq!(count("SELECT * FROM site WHERE site = 'home'"), 346);
    assert_eq!(count("SELECT * FROM device WHERE device = 'Süd, \"Dach\"'"), 86);
}

#[test]
fn mistakes_are_named() {
    let folder = with_old_journal(SITE_FILE);
    let refused = |options: &[&str], words| {
        folder.run(&[&["export"], options].concat()).fails_with(2, &[words]);
    };
    refused(&["--measurement", "events"], "did you mean `event`");
    refused(&["--measurement", "all"], "--format line");
    refused(&["--device", "roof"], "Süd");
    refused(&["--from", "yesterday"], "is not a time");
    refused(&["--from", "2026-03-01", "--to", "2026-02-01"], "after");
    Folder::with_site(SITE_FILE).run(&["export"]).fails_with(1, &["there is no journal"]);
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let folder = with_old_journal(SITE_FILE);
    for format in ["csv", "line"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = folder.command(&["export", "--format", format]);
        let output = command.stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
    }
}
