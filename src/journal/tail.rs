//! A tail is an append-only file of the newest points, named for its first position.
//!
//! It is a row of checked frames: a header, then pieces of one stream of rows, and date frames
//! that give the shift to add to every time in the file. A file cut short anywhere reads as a
//! shorter one. The newest tail stays even when empty, so that its name says where positions go
//! on if the database is lost.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Position;
use super::codec::{BitReader, BitWriter, Damaged, Decoder, FORMAT, NewerFormat, frame, unframe};

const PREFIX: &str = "tail-";
const ROWS: u64 = 0;
const DATE: u64 = 1;

#[derive(Clone, Default)]
pub struct Tail {
    pub batch: Range<Position>,
    /// Which boot wrote it, and when its clock put that boot. With these it can be re-dated.
    pub boot_id: String,
    pub booted_us: i64,
    /// The latest time that a believed clock had shown when it was last written to.
    pub known_us: i64,
    /// `None` while its points are held back for lack of a believable clock.
    pub shift_us: Option<i64>,
    /// Empty once [`Self::is_unloaded`].
    pub stream: Vec<u8>,
    pub size_bytes: u64,
    pub is_open: bool,
    pub needs_sync: bool,
}

impl Tail {
    pub fn values(&self) -> u64 {
        self.batch.end - self.batch.start
    }

    /// Whether the stream was dropped from memory and must be read from the file.
    pub fn is_unloaded(&self) -> bool {
        self.stream.is_empty() && !self.batch.is_empty()
    }

    pub fn rows(self) -> Decoder {
        Decoder::new(self.stream, self.batch.start, self.shift_us.unwrap_or(0))
    }

    pub fn load(mut self, folder: &Path) -> io::Result<Self> {
        if self.is_unloaded() {
            let read = read(folder, self.batch.start)?.tail;
            (self.stream, self.batch) = (read.stream, read.batch);
        }
        Ok(self)
    }

    pub fn header_frame(&self) -> Vec<u8> {
        let mut out = BitWriter::default();
        out.bits(FORMAT.into(), 32);
        out.text(&self.boot_id);
        out.signed(self.booted_us);
        out.signed(self.known_us);
        out.bits(self.shift_us.is_some().into(), 1);
        frame(&out.take())
    }

    /// Takes in a piece of the stream, and gives the frame that stores it.
    pub fn append(&mut self, piece: &[u8], values: u64, known_us: i64) -> Vec<u8> {
        let passed_s = (known_us - self.known_us) / 1_000_000;
        self.grow(piece, values, passed_s);
        let mut out = BitWriter::default();
        out.bits(ROWS, 1);
        out.unsigned(values);
        out.signed(passed_s);
        out.bytes(piece);
        frame(&out.take())
    }

    fn grow(&mut self, piece: &[u8], values: u64, passed_s: i64) {
        self.stream.extend_from_slice(piece);
        self.batch.end = self.batch.end.saturating_add(values);
        self.known_us = self.known_us.saturating_add(passed_s.saturating_mul(1_000_000));
    }

    /// Sets the shift, and gives the frame that stores it.
    pub fn date(&mut self, shift_us: i64) -> Vec<u8> {
        self.shift_us = Some(shift_us);
        let mut out = BitWriter::default();
        out.bits(DATE, 1);
        out.signed(shift_us);
        frame(&out.take())
    }

    /// Gives the format that the header names. Only our own is read further.
    fn read_header(&mut self, payload: &[u8]) -> Result<u32, Damaged> {
        let mut input = BitReader::new(payload);
        let format = input.bits(32)? as u32;
        if format == FORMAT {
            self.boot_id = input.text()?;
            (self.booted_us, self.known_us) = (input.signed()?, input.signed()?);
            self.shift_us = (input.bits(1)? == 1).then_some(0);
        }
        Ok(format)
    }

    fn read_frame(&mut self, payload: &[u8]) -> Result<(), Damaged> {
        let mut input = BitReader::new(payload);
        if input.bits(1)? == DATE {
            self.shift_us = Some(input.signed()?);
        } else {
            let (values, passed_s) = (input.unsigned()?, input.signed()?);
            self.grow(input.rest(), values, passed_s);
        }
        Ok(())
    }
}

pub fn path(folder: &Path, start: Position) -> PathBuf {
    folder.join(format!("{PREFIX}{start:016}"))
}

/// The first positions of the tail files, in order.
pub fn list(folder: &Path) -> io::Result<Vec<Position>> {
    let mut starts = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
        starts.extend(number.and_then(|number| number.parse::<Position>().ok()));
    }
    starts.sort_unstable();
    Ok(starts)
}

pub struct Found {
    pub tail: Tail,
    /// How much follows the last sound frame.
    pub unreadable_bytes: usize,
    pub newer: Option<NewerFormat>,
}

pub fn read(folder: &Path, start: Position) -> io::Result<Found> {
    let bytes = fs::read(path(folder, start))?;
    let mut tail = Tail { batch: start..start, ..Tail::default() };
    let (mut rest, mut format) = (&bytes[..], FORMAT);
    while let Ok((payload, after)) = unframe(rest) {
        let outcome = if rest.len() == bytes.len() {
            tail.read_header(payload).map(|named| format = named)
        } else {
            tail.read_frame(payload)
        };
        if outcome.is_err() || format != FORMAT {
            break;
        }
        rest = after;
    }
    tail.size_bytes = (bytes.len() - rest.len()) as u64;
    let newer = (format > FORMAT).then_some(NewerFormat(format));
    Ok(Found { tail, unreadable_bytes: rest.len(), newer })
}

/// The frames that a tail's file still lacks. A failed write is tried again at the same offset.
pub struct Appender {
    file: Option<File>,
    written_bytes: u64,
    pub unwritten: Vec<u8>,
}

impl Appender {
    pub fn after(written_bytes: u64) -> Self {
        Self { file: None, written_bytes, unwritten: Vec::new() }
    }

    /// Gives the size of the file.
    pub fn write(&mut self, folder: &Path, start: Position) -> io::Result<u64> {
        let file = match &mut self.file {
            Some(file) => file,
            closed => {
                fs::create_dir_all(folder)?;
                let mut options = File::options();
                let file = options.write(true).create(true).open(path(folder, start))?;
                file.set_len(self.written_bytes)?;
                closed.insert(file)
            }
        };
        file.write_all_at(&self.unwritten, self.written_bytes)?;
        self.written_bytes += std::mem::take(&mut self.unwritten).len() as u64;
        Ok(self.written_bytes)
    }
}
