//! The arithmetic that profiles use. A missing value makes whatever is computed from it missing.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::SignalId;

pub type Lookup = Arc<BTreeMap<i64, f64>>;

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Constant(Option<f64>),
    Signal(SignalId),
    /// A setting as its owner has it, whatever commands have made of it since.
    Owners(SignalId),
    /// A value that the host gives to a command or feed, such as `cmd.battery_w`.
    Given(&'static str),
    Lookup(Lookup, Box<Expr>),
    Call(Function, Vec<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Add,
    Subtract,
    Multiply,
    Divide,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    Min,
    Max,
    Abs,
    If,
    First,
    Present,
    Bit,
}

pub type Given<'a> = &'a [(&'static str, f64)];

pub type Signals<'a> = &'a dyn Fn(SignalId) -> Option<f64>;

impl Expr {
    /// For a device that has its owner's settings.
    pub fn eval(&self, signal: Signals, given: Given) -> Option<f64> {
        self.eval_with(signal, signal, given)
    }

    pub fn eval_with(&self, signal: Signals, owners: Signals, given: Given) -> Option<f64> {
        match self {
            Self::Constant(value) => *value,
            Self::Signal(id) => signal(*id),
            Self::Owners(id) => owners(*id),
            Self::Given(name) => given.iter().find(|(key, _)| key == name).map(|pair| pair.1),
            Self::Lookup(table, key) => {
                table.get(&(key.eval_with(signal, owners, given)? as i64)).copied()
            }
            Self::Call(function, args) => {
                let arg = |index: usize| args.get(index)?.eval_with(signal, owners, given);
                // Adding zero turns -0 into 0.
                function.apply(args.len(), arg).filter(|x| x.is_finite()).map(|x| x + 0.0)
            }
        }
    }

    pub fn signals(&self) -> Vec<SignalId> {
        match self {
            Self::Constant(_) | Self::Given(_) => Vec::new(),
            Self::Signal(id) | Self::Owners(id) => vec![*id],
            Self::Lookup(_, key) => key.signals(),
            Self::Call(_, args) => args.iter().flat_map(Self::signals).collect(),
        }
    }

    /// The names of the host's values that it uses.
    pub fn given(&self) -> Vec<&'static str> {
        match self {
            Self::Constant(_) | Self::Signal(_) | Self::Owners(_) => Vec::new(),
            Self::Given(name) => vec![name],
            Self::Lookup(_, key) => key.given(),
            Self::Call(_, args) => args.iter().flat_map(Self::given).collect(),
        }
    }
}

impl Function {
    fn apply(self, count: usize, arg: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        let truth = |holds: bool| f64::from(u8::from(holds));
        let fold = |pick: fn(f64, f64) -> f64| {
            (1..count).try_fold(arg(0)?, |best, index| Some(pick(best, arg(index)?)))
        };
        Some(match self {
            Self::Add => arg(0)? + arg(1)?,
            Self::Subtract => arg(0)? - arg(1)?,
            Self::Multiply => arg(0)? * arg(1)?,
            Self::Divide => arg(0)? / arg(1)?,
            Self::Less => truth(arg(0)? < arg(1)?),
            Self::AtMost => truth(arg(0)? <= arg(1)?),
            Self::Greater => truth(arg(0)? > arg(1)?),
            Self::AtLeast => truth(arg(0)? >= arg(1)?),
            Self::Equal => truth(arg(0)? == arg(1)?),
            Self::Unequal => truth(arg(0)? != arg(1)?),
            Self::Min => fold(f64::min)?,
            Self::Max => fold(f64::max)?,
            Self::Abs => arg(0)?.abs(),
            Self::If => arg(if arg(0)? != 0.0 { 1 } else { 2 })?,
            Self::First => (0..count).find_map(&arg)?,
            Self::Present => truth(arg(0).is_some()),
            Self::Bit => truth((arg(0)? as i64).checked_shr(arg(1)? as u32)? & 1 == 1),
        })
    }
}
