//! The SQLite database of sealed chunks.
//!
//! Rows are added and removed in whole batches and never changed. Every statement is short, so a
//! reader never holds up the writer for long. A rollback journal is used and not a write-ahead
//! log: commits are rare, it writes new pages once, and it can be read without write permission.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, params};

use super::Position;
use super::chunk::{Chunk, Tier};
use super::codec::{Damaged, FORMAT, NewerFormat, checksum};
use crate::common::point::Series;

pub const FILE: &str = "journal.db";
pub const PAGE_BYTES: u64 = 4096;
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"WATT");
/// Left by whoever meets damage, for the running daemon to act on.
pub const DAMAGE_MARK: &str = "needs-repair";

/// Both indexes grow at their end, so a commit touches few pages however many series there are.
/// `body` must stay the last column: that is where salvage looks.
const SCHEMA: &str = "
    CREATE TABLE tiers (tier INTEGER PRIMARY KEY, through INTEGER NOT NULL, bytes INTEGER NOT NULL);
    INSERT INTO tiers VALUES (0, 0, 0), (1, 0, 0), (2, 0, 0);
    CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
    CREATE TABLE chunks (
        id INTEGER PRIMARY KEY, tier INTEGER, start INTEGER, stop INTEGER, series INTEGER,
        first_us INTEGER, last_us INTEGER, crc INTEGER, body BLOB NOT NULL);
    CREATE UNIQUE INDEX by_position ON chunks (tier, start, series, first_us, last_us, stop, crc);
    CREATE INDEX by_time ON chunks (tier, first_us, series, last_us, start);";

pub struct Store {
    pub db: Connection,
}

#[derive(Clone, Copy, Default)]
pub struct Extent {
    /// Everything before this position has been put into the tier.
    pub through: Position,
    pub bytes: u64,
}

impl Store {
    /// Opens the database for writing, and makes it if there is none.
    pub fn create(folder: &Path) -> Result<Self> {
        let access = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        let store = Self::connect(folder, access)?;
        if !store.has_tables()? {
            store.db.execute_batch(&format!(
                "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL;
                 BEGIN; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};
                 {SCHEMA} COMMIT;"
            ))?;
        }
        // A rollback file that keeps its blocks lets old data be removed on a full disk.
        store.db.execute_batch(
            "PRAGMA journal_mode = PERSIST; PRAGMA journal_size_limit = 262144;
             PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;",
        )?;
        store.extents()?;
        Ok(store)
    }

    /// `None` while nothing has made the database.
    ///
    /// The connection is read-only because a repair may rename the file under it. It would then
    /// take the new database's rollback file for its own, and play that into the old one.
    pub fn open(folder: &Path) -> Result<Option<Self>> {
        if !folder.join(FILE).try_exists()? {
            return Ok(None);
        }
        let open = |access| {
            let store = Self::connect(folder, access)?;
            Ok(store.has_tables()?.then_some(store))
        };
        open(OpenFlags::SQLITE_OPEN_READ_ONLY).or_else(|error: anyhow::Error| {
            let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
            anyhow::ensure!(code == Some(ErrorCode::ReadOnly), error);
            // A crash cut a commit short, and no daemon has rolled it back yet.
            open(OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            open(OpenFlags::SQLITE_OPEN_READ_ONLY)
        })
    }

    fn connect(folder: &Path, access: OpenFlags) -> Result<Self> {
        let flags = access | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(folder.join(FILE), flags)?;
        db.busy_timeout(Duration::from_secs(10))?;
        db.execute_batch("PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY;")?;
        Ok(Self { db })
    }

    fn has_tables(&self) -> Result<bool> {
        let pragma = |name| self.db.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
        match (pragma("application_id")? as u32, pragma("user_version")? as u32) {
            (0, 0) if pragma("page_count")? <= 1 => Ok(false),
            (APPLICATION_ID, FORMAT) => Ok(true),
            (APPLICATION_ID, newer) if newer > FORMAT => Err(NewerFormat(newer).into()),
            _ => Err(Damaged.into()),
        }
    }

    /// All the rows of a query whose columns are integers.
    pub fn integers<const N: usize>(&self, sql: &str, with: impl Params) -> Result<Vec<[i64; N]>> {
        let mut statement = self.db.prepare_cached(sql)?;
        let rows = statement.query_map(with, |row| {
            let mut values = [0; N];
            for (index, value) in values.iter_mut().enumerate() {
                *value = row.get(index)?;
            }
            Ok(values)
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub fn extents(&self) -> Result<[Extent; 3]> {
        let rows = self.integers("SELECT through, bytes FROM tiers ORDER BY tier", [])?;
        let rows: [[i64; 2]; 3] = rows.try_into().map_err(|_| Damaged)?;
        Ok(rows.map(|[through, bytes]| Extent { through: through as u64, bytes: bytes as u64 }))
    }

    /// The size of the file, and how much of that is free for new rows.
    pub fn size_and_spare_bytes(&self) -> Result<(u64, u64)> {
        let sql = "SELECT * FROM pragma_page_count, pragma_freelist_count";
        let [pages, free] = self.integers(sql, [])?.pop().ok_or(Damaged)?;
        Ok((pages as u64 * PAGE_BYTES, free as u64 * PAGE_BYTES))
    }

    pub fn series(&self) -> Result<Vec<(i64, Arc<Series>)>> {
        let mut statement = self.db.prepare_cached("SELECT id, name FROM series")?;
        let rows = statement.query_map([], |row| Ok((row.get(0)?, row.get::<_, String>(1)?)))?;
        let parsed = rows.map(|row| {
            let (id, name) = row?;
            let (measurement, tags) = serde_json::from_str(&name).map_err(|_| Damaged)?;
            Ok((id, Arc::new(Series { measurement, tags })))
        });
        parsed.collect()
    }

    /// `None` if retention has removed it since its id was read.
    pub fn chunk(&self, id: i64) -> Result<Option<Chunk>> {
        let mut statement = self.db.prepare_cached("SELECT body FROM chunks WHERE id = ?")?;
        let body: Option<Vec<u8>> = statement.query_row([id], |row| row.get(0)).optional()?;
        Ok(body.map(|body| Chunk::from_body(&body)).transpose()?)
    }

    /// The first batch that starts at `position` or later.
    pub fn batch_from(&self, tier: Tier, position: Position) -> Result<Option<Range<Position>>> {
        let sql = "SELECT start, stop FROM chunks WHERE tier = ? AND start >= ?
                   ORDER BY start LIMIT 1";
        let found = self.integers(sql, [tier as i64, position as i64])?.pop();
        Ok(found.map(|[start, stop]| start as u64..stop as u64))
    }

    /// The last batch that starts at `position` or earlier.
    pub fn batch_until(&self, tier: Tier, position: Position) -> Result<Option<Range<Position>>> {
        let sql = "SELECT start, stop FROM chunks WHERE tier = ? AND start <= ?
                   ORDER BY start DESC LIMIT 1";
        let found = self.integers(sql, [tier as i64, position as i64])?.pop();
        Ok(found.map(|[start, stop]| start as u64..stop as u64))
    }

    /// Adds chunks in one commit, and notes that `tier` is complete up to `through`.
    /// A chunk that is already there is skipped, so work that a crash cut short can be redone.
    pub fn add(&self, tier: Tier, through: Position, chunks: &[Chunk]) -> Result<()> {
        let transaction = self.db.unchecked_transaction()?;
        let mut bytes = 0;
        for chunk in chunks {
            bytes += self.insert(chunk)?;
        }
        let sql = "UPDATE tiers SET through = max(through, ?2), bytes = bytes + ?3 * (tier = ?1)
                   WHERE tier <= ?1";
        self.db.prepare_cached(sql)?.execute([tier as i64, through as i64, bytes as i64])?;
        Ok(transaction.commit()?)
    }

    fn insert(&self, chunk: &Chunk) -> Result<usize> {
        let name = serde_json::to_string(&(&chunk.series.measurement, &chunk.series.tags))?;
        let sql = "INSERT OR IGNORE INTO series (name) VALUES (?)";
        self.db.prepare_cached(sql)?.execute([&name])?;
        let sql = "INSERT OR IGNORE INTO chunks
                   SELECT NULL, ?1, ?2, ?3, id, ?4, ?5, ?6, ?7 FROM series WHERE name = ?8";
        let (body, Range { start, end }) = (chunk.body(), &chunk.batch);
        let added = self.db.prepare_cached(sql)?.execute(params![
            chunk.tier as i64,
            *start as i64,
            *end as i64,
            chunk.first_us,
            chunk.last_us,
            checksum(&body),
            body,
            name
        ])?;
        Ok(added * body.len())
    }

    pub fn remove(&self, tier: Tier, start: Position) -> Result<()> {
        let transaction = self.db.unchecked_transaction()?;
        for sql in [
            "UPDATE tiers SET bytes = bytes - (SELECT coalesce(sum(length(body)), 0) FROM chunks
             WHERE tier = ?1 AND start = ?2) WHERE tier = ?1",
            "DELETE FROM chunks WHERE tier = ?1 AND start = ?2",
        ] {
            self.db.prepare_cached(sql)?.execute([tier as i64, start as i64])?;
        }
        Ok(transaction.commit()?)
    }

    /// Gives some of the spare pages back to the file system.
    pub fn shrink(&self) -> Result<()> {
        Ok(self.db.pragma(None, "incremental_vacuum", 512, |_| Ok(()))?)
    }

    /// Reads the whole file.
    pub fn verify(&self) -> Result<()> {
        let verdict: String = self.db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        anyhow::ensure!(verdict == "ok", Damaged);
        self.series()?;
        let ids = self.integers("SELECT id FROM chunks", [])?;
        ids.into_iter().try_for_each(|[id]| self.chunk(id).map(drop))
    }
}

/// Looks at the header without SQLite, which would roll back a newer version's unfinished commit.
/// Closing a file drops the process's SQLite locks on it, so this is for start-up only.
pub fn refuse_newer(folder: &Path) -> Result<(), NewerFormat> {
    let mut header = [0; 72];
    let read: io::Result<()> =
        File::open(folder.join(FILE)).and_then(|mut file| file.read_exact(&mut header));
    let word = |at: usize| u32::from_be_bytes([0, 1, 2, 3].map(|byte| header[at + byte]));
    let is_newer = read.is_ok() && word(68) == APPLICATION_ID && word(60) > FORMAT;
    if is_newer { Err(NewerFormat(word(60))) } else { Ok(()) }
}

/// Whether the file's content is at fault, and not the disk, a lock or a permission.
pub fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::Error::{InvalidColumnType, SqlInputError, SqliteFailure, Utf8Error};
    match error.downcast_ref() {
        Some(SqliteFailure(failure, message)) => {
            let says = |words| message.as_ref().is_some_and(|text| text.contains(words));
            matches!(failure.code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
                || says("no such ")
                || says("unsupported file format")
        }
        Some(InvalidColumnType(..) | SqlInputError { .. } | Utf8Error(..)) => true,
        _ => error.is::<Damaged>(),
    }
}

/// Asks the daemon to repair the database, if `error` calls for that.
pub fn report(folder: &Path, error: &anyhow::Error) {
    if is_damage(error) {
        // Without write permission the daemon is left to meet the damage itself.
        File::create(folder.join(DAMAGE_MARK)).ok();
    }
}
