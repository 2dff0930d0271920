//! Joins a [`Strategy`] to the functions that the plugin exports.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use crate::bindings::exports::wattloop::plugin::strategy::Guest;
use crate::*;

thread_local! {
    static STARTED: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

pub struct Exported<S>(PhantomData<S>);

impl<S: Strategy> Exported<S> {
    pub const UNUSED: () = ();

    fn call<T>(
        inputs: &Inputs,
        work: fn(&mut S, &Inputs) -> Result<T, String>,
    ) -> Result<T, String> {
        host::notice_plan(inputs.plan_serial);
        STARTED.with_borrow_mut(|started| {
            let strategy = started.as_mut().and_then(|any| any.downcast_mut());
            work(strategy.ok_or("the strategy was not started")?, inputs)
        })
    }
}

impl<S: Strategy> Guest for Exported<S> {
    fn describe() -> Manifest {
        S::describe()
    }

    fn start(settings: Vec<Setting>) -> Result<Setup, Objection> {
        // The host adds the last error in the log to its report of the trap that follows.
        std::panic::set_hook(Box::new(|panic| host::log(Level::Error, &panic.to_string())));
        let strategy = S::start(&Settings::new(settings))?;
        let setup = Setup { needs: strategy.needs(), plan_interval_s: strategy.plan_interval_s() };
        STARTED.set(Some(Box::new(strategy)));
        Ok(setup)
    }

    fn decide(inputs: Inputs) -> Result<Proposal, String> {
        Self::call(&inputs, S::decide)
    }

    fn make_plan(inputs: Inputs) -> Result<Option<Plan>, String> {
        Self::call(&inputs, S::make_plan)
    }
}
