//! What a strategy can ask of the host. In a native test, `testing::Harness` answers.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use imports::{
    device_signal, forecast, load_state, local_time, log, outside_value, prices, save_state,
};

use crate::Plan;
#[cfg(target_arch = "wasm32")]
use crate::bindings::wattloop::plugin::host as imports;
#[cfg(not(target_arch = "wasm32"))]
use crate::testing::imports;

thread_local! {
    static SERIAL: Cell<u64> = const { Cell::new(0) };
    static PLAN: RefCell<Option<Rc<Plan>>> = const { RefCell::new(None) };
}

/// The last plan that `make_plan` gave. Each is fetched once, so calling this is cheap.
pub fn current_plan() -> Option<Rc<Plan>> {
    PLAN.with_borrow_mut(|plan| {
        if plan.is_none() {
            *plan = imports::current_plan().map(Rc::new);
        }
        plan.clone()
    })
}

pub(crate) fn notice_plan(serial: u64) {
    if SERIAL.replace(serial) != serial {
        PLAN.take();
    }
}
