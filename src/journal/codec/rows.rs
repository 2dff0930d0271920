//! A stream of points, of any mix of series.
//!
//! A row is a shape (a series and a list of its fields), a time, a position and the values.
//! Series, fields and shapes are spelled out where they first occur, so a stream stands alone.

use std::collections::HashMap;
use std::sync::Arc;

use super::bits::{BitReader, BitWriter, Model, unzigzag, zigzag};
use super::{Column, Damaged};
use crate::common::point::{Name, Series, Value};
use crate::journal::Position;

/// The stream goes on at the next whole byte.
const PAUSE: u64 = 0;
const NEW_SHAPE: u64 = 1;
const FIRST_SHAPE: u64 = 2;
/// Keeps every difference of times within 63 bits. It is 18,000 years.
const MAX_TIME_US: i64 = 1 << 59;
/// Bounds the search for a point's shape. One that is not found is spelled out again.
const SHAPES_SEARCHED: usize = 64;

/// Each reply is polled at its own steady rate, so times are predicted shape by shape.
struct Shape {
    series: Arc<Series>,
    columns: Vec<usize>,
    time_us: i64,
    period_us: Option<i64>,
    jitter: Model,
}

impl Shape {
    fn due_us(&self) -> i64 {
        self.time_us.wrapping_add(self.period_us.unwrap_or(0))
    }

    fn arrive(&mut self, time_us: i64) {
        self.period_us = Some(self.period_us.map_or(0, |_| time_us.wrapping_sub(self.time_us)));
        self.time_us = time_us;
    }
}

/// What the encoder and the decoder both know after the same rows.
#[derive(Default)]
struct State {
    series: Vec<Arc<Series>>,
    columns: Vec<(Name, Column)>,
    shapes: Vec<Shape>,
    choice: Model,
    gap: Model,
    time_us: i64,
    next_offset: u64,
}

impl State {
    fn add_shape(&mut self, series: Arc<Series>, columns: Vec<usize>) -> usize {
        let (time_us, jitter) = (self.time_us, Model::default());
        self.shapes.push(Shape { series, columns, time_us, period_us: None, jitter });
        self.shapes.len() - 1
    }
}

struct Known {
    index: usize,
    shapes: Vec<usize>,
    columns: HashMap<Name, usize>,
}

#[derive(Default)]
pub struct Encoder {
    out: BitWriter,
    state: State,
    known: HashMap<Arc<Series>, Known>,
}

impl Encoder {
    /// The offset after the last row: in a stream without gaps, the count of its values.
    pub fn next_offset(&self) -> u64 {
        self.state.next_offset
    }

    /// How many fields the stream has, in all its series.
    pub fn fields(&self) -> u64 {
        self.state.columns.len() as u64
    }

    pub fn size_bytes(&self) -> usize {
        self.out.size_bytes()
    }

    /// `offset` is the row's position from the stream's start, at least [`Self::next_offset`].
    pub fn push<'a, F>(&mut self, series: &Arc<Series>, time_us: i64, offset: u64, fields: F)
    where
        F: ExactSizeIterator<Item = (&'a Name, &'a Value)> + Clone,
    {
        let names = fields.clone().map(|(name, _)| name);
        let index = match self.find_shape(series, &names) {
            Some(index) => {
                self.out.modelled(&mut self.state.choice, FIRST_SHAPE + index as u64);
                index
            }
            None => self.define_shape(series, names),
        };
        let (state, out) = (&mut self.state, &mut self.out);
        let shape = &mut state.shapes[index];
        state.time_us = time_us.clamp(-MAX_TIME_US, MAX_TIME_US);
        let late_us = state.time_us - shape.due_us();
        out.modelled(&mut shape.jitter, zigzag(late_us));
        shape.arrive(state.time_us);
        out.modelled(&mut state.gap, offset - state.next_offset);
        state.next_offset = offset + shape.columns.len() as u64;
        for (column, (_, value)) in shape.columns.iter().zip(fields) {
            state.columns[*column].1.write(out, value);
        }
    }

    fn find_shape<'a, N>(&self, series: &Arc<Series>, names: &N) -> Option<usize>
    where
        N: ExactSizeIterator<Item = &'a Name> + Clone,
    {
        let is_named = |(column, name): (&usize, &Name)| {
            let known = &self.state.columns[*column].0;
            Arc::ptr_eq(known, name) || known == name
        };
        let recent = self.known.get(series)?.shapes.iter().rev().take(SHAPES_SEARCHED);
        recent.copied().find(|index| {
            let columns = &self.state.shapes[*index].columns;
            columns.len() == names.len() && columns.iter().zip(names.clone()).all(is_named)
        })
    }

    fn define_shape<'a>(
        &mut self,
        series: &Arc<Series>,
        names: impl ExactSizeIterator<Item = &'a Name>,
    ) -> usize {
        let (state, out) = (&mut self.state, &mut self.out);
        out.modelled(&mut state.choice, NEW_SHAPE);
        let new = || Known { index: state.series.len(), shapes: vec![], columns: HashMap::new() };
        let known = self.known.entry(series.clone()).or_insert_with(new);
        out.unsigned(known.index as u64);
        if known.index == state.series.len() {
            out.series(series);
            state.series.push(series.clone());
        }
        out.unsigned(names.len() as u64);
        let mut columns = Vec::with_capacity(names.len());
        for name in names {
            let column = *known.columns.entry(name.clone()).or_insert(state.columns.len());
            out.unsigned((state.columns.len() - column) as u64);
            if column == state.columns.len() {
                out.text(name);
                state.columns.push((name.clone(), Column::default()));
            }
            columns.push(column);
        }
        known.shapes.push(state.shapes.len());
        state.add_shape(series.clone(), columns)
    }

    /// The bytes since the last call. Joined end to end, the pieces are one stream.
    pub fn take(&mut self) -> Vec<u8> {
        self.out.modelled(&mut self.state.choice, PAUSE);
        self.out.take()
    }
}

/// A stored point, borrowed from its decoder.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub series: &'a Arc<Series>,
    pub time_us: i64,
    pub position: Position,
    /// Each field's number, which stays the same throughout one stream.
    pub(in crate::journal) columns: &'a [usize],
    values: &'a [(Name, Column)],
}

impl<'a> Row<'a> {
    pub fn fields(self) -> impl ExactSizeIterator<Item = (&'a Name, &'a Value)> + Clone {
        self.columns.iter().map(|column| {
            let (name, column) = &self.values[*column];
            (name, column.value())
        })
    }
}

pub struct Decoder {
    input: BitReader<Vec<u8>>,
    state: State,
    start: Position,
    shift_us: i64,
    shape: usize,
    offset: u64,
}

impl Decoder {
    /// `start` is added to every row's offset, and `shift_us` to its time.
    pub fn new(stream: Vec<u8>, start: Position, shift_us: i64) -> Self {
        let (input, state) = (BitReader::new(stream), State::default());
        Self { input, state, start, shift_us, shape: 0, offset: 0 }
    }

    pub fn extend(&mut self, piece: &[u8]) {
        self.input.extend(piece);
    }

    pub fn next_row(&mut self) -> Result<Option<Row<'_>>, Damaged> {
        while !self.input.is_at_end() {
            self.shape = match self.input.modelled(&mut self.state.choice)? {
                PAUSE => {
                    self.input.skip_padding();
                    continue;
                }
                NEW_SHAPE => self.read_shape()?,
                known => (known - FIRST_SHAPE) as usize,
            };
            self.read_row()?;
            return Ok(Some(self.row()));
        }
        Ok(None)
    }

    /// The row that [`Self::next_row`] last gave.
    pub fn row(&self) -> Row<'_> {
        let shape = &self.state.shapes[self.shape];
        Row {
            series: &shape.series,
            time_us: shape.time_us.wrapping_add(self.shift_us),
            position: self.start.wrapping_add(self.offset),
            columns: &shape.columns,
            values: &self.state.columns,
        }
    }

    fn read_row(&mut self) -> Result<(), Damaged> {
        let (state, input) = (&mut self.state, &mut self.input);
        let shape = state.shapes.get_mut(self.shape).ok_or(Damaged)?;
        state.time_us = shape.due_us().wrapping_add(unzigzag(input.modelled(&mut shape.jitter)?));
        shape.arrive(state.time_us);
        self.offset = state.next_offset.wrapping_add(input.modelled(&mut state.gap)?);
        state.next_offset = self.offset.wrapping_add(shape.columns.len() as u64);
        shape.columns.iter().try_for_each(|column| state.columns[*column].1.read(input))
    }

    fn read_shape(&mut self) -> Result<usize, Damaged> {
        let (state, input) = (&mut self.state, &mut self.input);
        let index = input.unsigned()? as usize;
        if index == state.series.len() {
            state.series.push(input.series()?);
        }
        let series = state.series.get(index).ok_or(Damaged)?.clone();
        let mut columns = Vec::new();
        for _ in 0..input.unsigned()? {
            let back = input.unsigned()? as usize;
            columns.push(state.columns.len().checked_sub(back).ok_or(Damaged)?);
            if back == 0 {
                state.columns.push((input.text()?.into(), Column::default()));
            }
        }
        Ok(state.add_shape(series, columns))
    }
}
