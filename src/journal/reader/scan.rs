//! Full-rate points in order of time. A chunk is loaded when the scan reaches its first point and
//! dropped after its last, so memory does not depend on the range.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::Result;

use super::view::View;
use super::{Record, explain};
use crate::common::point::Series;
use crate::journal::chunk::{Chunk, Merge, Tier};
use crate::journal::codec::Row;

const PAGE_CHUNKS: usize = 500;

/// Iterate for owned records, or call [`Scan::next_row`] to borrow them.
pub struct Scan {
    view: View,
    folder: PathBuf,
    range: Range<i64>,
    /// The query for the next page of sealed chunks, if there can be any.
    query: Option<String>,
    unsealed: Vec<Chunk>,
    place: Place,
}

struct Place {
    merge: Merge,
    /// The first time and id of the sealed chunks that come next.
    page: VecDeque<[i64; 2]>,
    /// The page after it follows this chunk. `None` after the last page.
    after: Option<[i64; 2]>,
    next_unsealed: usize,
    has_shown_first: bool,
}

impl Place {
    fn at(from_us: i64) -> Self {
        let after = Some([from_us.saturating_sub(Tier::Full.longest_chunk_us()), 0]);
        let (merge, page) = (Merge::by_time(), VecDeque::new());
        Self { merge, page, after, next_unsealed: 0, has_shown_first: false }
    }
}

impl Scan {
    pub(super) fn new(
        view: View,
        folder: PathBuf,
        is_wanted: impl Fn(&Series) -> bool,
        range: Range<i64>,
    ) -> Result<Self> {
        let mut unsealed =
            view.tail_chunks(|row| range.contains(&row.time_us) && is_wanted(row.series))?;
        unsealed.sort_by_key(|chunk| chunk.first_us);
        let (Range { start, end }, sealed) = (&range, view.through[Tier::Full as usize]);
        let query = view.ids(&is_wanted)?.map(|(_, ids)| {
            format!(
                "SELECT first_us, id FROM chunks INDEXED BY by_time
                 WHERE tier = 0 AND first_us >= ?1 AND (first_us > ?1 OR id > ?2)
                 AND first_us < {end} AND last_us >= {start} AND start < {sealed}
                 AND series IN ({ids}) ORDER BY first_us, id LIMIT {PAGE_CHUNKS}"
            )
        });
        Ok(Self { place: Place::at(range.start), view, folder, range, query, unsealed })
    }

    /// Starts again, on the same points: none that was stored since is added.
    pub fn rewind(&mut self) {
        self.place = Place::at(self.range.start);
    }

    /// After an error the scan goes on behind what it could not read.
    pub fn next_row(&mut self) -> Result<Option<Row<'_>>> {
        if let Err(error) = self.advance() {
            return explain(&self.folder, Err(error));
        }
        Ok(self.place.merge.peek().filter(|row| row.time_us < self.range.end))
    }

    fn advance(&mut self) -> Result<()> {
        loop {
            if std::mem::take(&mut self.place.has_shown_first) {
                self.place.merge.step()?;
            }
            while self.load_next_due()? {}
            self.place.has_shown_first = true;
            if self.place.merge.peek().is_none_or(|row| row.time_us >= self.range.start) {
                return Ok(());
            }
        }
    }

    /// Loads one chunk that begins no later than the point which would come next.
    fn load_next_due(&mut self) -> Result<bool> {
        let place = &mut self.place;
        let sealed = self.view.store.as_ref().zip(self.query.as_ref());
        if let Some((store, query)) = sealed.filter(|_| place.page.is_empty())
            && let Some(after) = place.after.take()
        {
            place.page = store.integers(query, after)?.into();
            place.after = place.page.get(PAGE_CHUNKS - 1).copied();
        }
        let due_us = place.merge.peek().map_or(i64::MAX, |row| row.time_us);
        let chunk = if let Some((store, _)) = sealed
            && let Some([_, id]) = place.page.pop_front_if(|[first_us, _]| *first_us <= due_us)
        {
            store.chunk(id)?
        } else if let Some(chunk) = self.unsealed.get(place.next_unsealed)
            && chunk.first_us <= due_us
        {
            place.next_unsealed += 1;
            Some(chunk.clone())
        } else {
            return Ok(false);
        };
        chunk.map(|chunk| place.merge.add(chunk.rows())).transpose()?;
        Ok(true)
    }
}

impl Iterator for Scan {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_row().map(|row| row.map(Record::from)).transpose()
    }
}
