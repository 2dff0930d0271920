//! One instance of a plugin. Every call into it has a budget, and ends with a value or a failure.
//!
//! An instance that has trapped is never called again: the next call gets a fresh one. Starting
//! that can take long, so where calls have a deadline it is done on another thread.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use wasmtime::component::types::ComponentItem;
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Store, Trap, UpdateDeadline};

use super::context::{Call, Context, CurrentPlan};
use super::log::Log;
use super::state::State;
use super::ticker::Watch;
use super::{Deadline, Inputs, LoadError, StrategyFailure, convert, wasi, wit};
use crate::common::printable;

#[derive(Clone, Copy)]
pub struct Budget {
    /// For one call. A unit is about one WebAssembly instruction.
    pub fuel: u64,
    pub memory_bytes: usize,
    /// What the plugin can make the host allocate by passing one value.
    transfer_bytes: usize,
}

const DECIDING: Budget =
    Budget { fuel: 10_000_000, memory_bytes: 64 << 20, transfer_bytes: 1 << 20 };
pub const PLANNING: Budget =
    Budget { fuel: 10_000_000_000, memory_bytes: 256 << 20, transfer_bytes: 4 << 20 };
/// A file this large brings its language's interpreter, whose garbage collector must fit in a call.
const INTERPRETER_BYTES: usize = 4 << 20;
const INTERPRETING: Budget = Budget { fuel: 100_000_000, ..DECIDING };
const MAX_HANDLES: usize = 1000;

pub const NOT_A_STRATEGY: &str =
    "this is not a strategy: it does not export `wattloop:plugin/strategy@1.0.0`";

pub fn unknown_import(name: &str) -> String {
    format!("it imports `{name}`, which this version of wattloop does not give to plugins")
}

/// Compiled code with its imports resolved. Cheap to clone and to instantiate.
#[derive(Clone)]
pub struct Program {
    linked: wit::PluginPre<Context>,
    pub deciding: Budget,
}

impl Program {
    pub fn link(component: &Component, file_bytes: usize) -> Result<Self, String> {
        let explain = |error: wasmtime::Error| format!("{error:#}");
        let mut linker = Linker::new(component.engine());
        wit::Plugin::add_to_linker::<_, HasSelf<_>>(&mut linker, |context| context)
            .map_err(explain)?;
        for (name, import) in component.component_type().imports(component.engine()) {
            match (name.split_once("@1.").map(|(name, _)| name), import.ty) {
                (Some("wattloop:plugin/types" | "wattloop:plugin/host"), _) => {}
                (_, ComponentItem::ComponentInstance(items)) if name.starts_with("wasi:") => {
                    wasi::define(&mut linker, name, &items).map_err(explain)?;
                }
                _ => return Err(unknown_import(name)),
            }
        }
        let linked = linker.instantiate_pre(component).map_err(explain)?;
        Ok(Self {
            linked: wit::PluginPre::new(linked).map_err(|_| NOT_A_STRATEGY)?,
            deciding: if file_bytes < INTERPRETER_BYTES { DECIDING } else { INTERPRETING },
        })
    }
}

/// The most that any one call has taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub fuel: u64,
    pub memory_bytes: usize,
}

impl Usage {
    pub fn max(self, other: Self) -> Self {
        Self {
            fuel: self.fuel.max(other.fuel),
            memory_bytes: self.memory_bytes.max(other.memory_bytes),
        }
    }
}

/// All that it takes to start an instance again.
#[derive(Clone)]
pub struct Recipe {
    pub program: Program,
    pub settings: Arc<[wit::Setting]>,
    pub state: State,
    pub log: Log,
}

impl Recipe {
    fn start(&self, budget: Budget) -> Result<(Instance, wit::Setup), LoadError> {
        let failed = |cause| LoadError::of_plugin(format!("the strategy failed to start: {cause}"));
        let context = Context::new(budget, self.log.clone(), self.state.clone());
        let mut instance = Instance::new(&self.program, context).map_err(failed)?;
        let setup = instance
            .call(Call::default(), |guest, store| guest.call_start(store, &self.settings))
            .map_err(failed)?
            .map_err(|objection| LoadError::of_setting(&objection.setting, &objection.cause, ""))?;
        instance.commit_state();
        Ok((instance, setup))
    }
}

pub struct Sandbox {
    recipe: Recipe,
    budget: Budget,
    life: Life,
    pub usage: Usage,
}

#[derive(Default)]
enum Life {
    #[default]
    Unstarted,
    Starting(JoinHandle<Result<(Instance, wit::Setup), LoadError>>),
    Running(Instance),
}

impl Sandbox {
    /// Starts no instance yet.
    pub fn new(recipe: Recipe, budget: Budget) -> Self {
        Self { recipe, budget, life: Life::Unstarted, usage: Usage::default() }
    }

    pub fn describe(program: &Program, name: &str) -> Result<wit::Manifest, StrategyFailure> {
        let context = Context::new(program.deciding, Log::new(name), State::default());
        let mut instance = Instance::new(program, context)?;
        instance.call(Call::default(), |guest, store| guest.call_describe(store))
    }

    pub fn start(&mut self) -> Result<wit::Setup, LoadError> {
        let (instance, setup) = self.recipe.start(self.budget)?;
        self.life = Life::Running(instance);
        Ok(setup)
    }

    pub fn decide(
        &mut self,
        inputs: &Inputs,
        plan: &CurrentPlan,
    ) -> Result<wit::Proposal, StrategyFailure> {
        self.run(inputs, plan, inputs.deadline, |guest, store, given| {
            guest.call_decide(store, given)
        })
    }

    pub fn make_plan(
        &mut self,
        inputs: &Inputs,
        plan: &CurrentPlan,
    ) -> Result<Option<wit::Plan>, StrategyFailure> {
        self.run(inputs, plan, None, |guest, store, given| guest.call_make_plan(store, given))
    }

    fn run<T>(
        &mut self,
        inputs: &Inputs,
        plan: &CurrentPlan,
        deadline: Option<Deadline>,
        export: impl FnOnce(&wit::Guest, &mut Store<Context>, wit::Inputs) -> Answer<T>,
    ) -> Result<T, StrategyFailure> {
        let mut instance = self.take_instance(deadline.is_none())?;
        let given = convert::inputs(inputs, plan.serial);
        let call =
            Call { inputs: Some(inputs.clone()), plan: plan.clone(), deadline, ..Call::default() };
        let answer = instance.call(call, |guest, store| export(guest, store, given));
        self.usage = self.usage.max(instance.usage());
        let answer = match answer {
            Ok(answer) => answer,
            Err(failure) => {
                if deadline.is_some() {
                    self.start_aside(Some(instance));
                }
                return Err(failure);
            }
        };
        if answer.is_ok() {
            instance.commit_state();
        }
        self.life = Life::Running(instance);
        answer.map_err(|cause| StrategyFailure::Reported(printable(&cause, 300)))
    }

    fn take_instance(&mut self, may_wait: bool) -> Result<Instance, StrategyFailure> {
        let not_ready = || StrategyFailure::Crashed("it is being started again".to_owned());
        let started = match std::mem::take(&mut self.life) {
            Life::Running(instance) => return Ok(instance),
            Life::Unstarted if may_wait => self.recipe.start(self.budget),
            Life::Unstarted => {
                self.start_aside(None);
                return Err(not_ready());
            }
            Life::Starting(thread) if may_wait || thread.is_finished() => {
                thread.join().map_err(|_| not_ready())?
            }
            starting @ Life::Starting(_) => {
                self.life = starting;
                return Err(not_ready());
            }
        };
        match started {
            Ok((instance, _)) => Ok(instance),
            Err(error) => Err(StrategyFailure::Crashed(error.to_string())),
        }
    }

    /// Freeing a dead instance's memory takes time too, so that goes along.
    fn start_aside(&mut self, dead: Option<Instance>) {
        let (recipe, budget) = (self.recipe.clone(), self.budget);
        let started = thread::Builder::new().name("restart".into()).spawn(move || {
            drop(dead);
            recipe.start(budget)
        });
        self.life = started.map_or(Life::Unstarted, Life::Starting);
    }
}

/// A trap, an error that the plugin reports, or a value.
type Answer<T> = wasmtime::Result<Result<T, String>>;

struct Instance {
    store: Store<Context>,
    plugin: wit::Plugin,
}

impl Instance {
    fn new(program: &Program, context: Context) -> Result<Self, StrategyFailure> {
        let budget = context.budget;
        let mut store = Store::new(program.linked.engine(), context);
        store.limiter(|context| context);
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|mut store| {
            store.data_mut().check_time().map(|()| UpdateDeadline::Continue(1))
        });
        store.set_hostcall_fuel(budget.transfer_bytes);
        store.set_max_component_handles(MAX_HANDLES);
        let plugin =
            store.set_fuel(budget.fuel).and_then(|()| program.linked.instantiate(&mut store));
        Ok(Self { plugin: plugin.map_err(|error| explain(&error, store.data()))?, store })
    }

    fn call<T>(
        &mut self,
        call: Call,
        export: impl FnOnce(&wit::Guest, &mut Store<Context>) -> wasmtime::Result<T>,
    ) -> Result<T, StrategyFailure> {
        let (store, guest) = (&mut self.store, self.plugin.wattloop_plugin_strategy());
        let _watch = call.deadline.map(|deadline| Watch::start(store.engine(), deadline.at));
        store.data_mut().call = call;
        let answer = store.set_fuel(store.data().budget.fuel).and_then(|()| export(guest, store));
        // The lookup may be the daemon's, which it wants back unshared.
        store.data_mut().call.inputs = None;
        answer.map_err(|error| explain(&error, store.data()))
    }

    fn commit_state(&mut self) {
        let context = self.store.data_mut();
        if let Some(state) = context.call.saved_state.take() {
            context.state.set(state);
        }
    }

    fn usage(&self) -> Usage {
        let context = self.store.data();
        let burnt = context.budget.fuel.saturating_sub(self.store.get_fuel().unwrap_or(0));
        Usage { fuel: burnt.max(context.call.import_fuel), memory_bytes: context.memory_bytes }
    }
}

fn explain(error: &wasmtime::Error, context: &Context) -> StrategyFailure {
    if let Some(failure) = error.downcast_ref::<StrategyFailure>() {
        return failure.clone();
    }
    StrategyFailure::Crashed(match (error.downcast_ref::<Trap>(), &context.call.last_error) {
        (Some(Trap::OutOfFuel), _) => {
            format!("it ran out of fuel ({} million a call)", context.budget.fuel / 1_000_000)
        }
        (Some(Trap::UnreachableCodeReached), Some(logged)) => format!("it trapped: {logged}"),
        (Some(Trap::UnreachableCodeReached), None) => "it trapped; the log may say why".to_owned(),
        (Some(trap), _) => {
            format!("it trapped: {}", trap.to_string().trim_start_matches("wasm trap: "))
        }
        (None, _) => printable(&format!("{error:#}"), 300),
    })
}
