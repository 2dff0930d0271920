//! Slow planning, in an instance of its own. Whatever it does, `decide` goes on with the last plan.
//!
//! When a plan is due depends on the inputs alone, so a replay repeats exactly.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use super::context::CurrentPlan;
use super::log::Log;
use super::sandbox::{PLANNING, Recipe, Sandbox, Usage};
use super::{Inputs, Mode, Outlook, Plan, convert, wit};

const SHORTEST_GAP: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

struct Outcome {
    plan: Result<Option<wit::Plan>, String>,
    usage: Usage,
}

enum Worker {
    Inline(Box<Sandbox>),
    Thread { jobs: SyncSender<(Inputs, CurrentPlan)>, outcomes: Receiver<Outcome>, busy: bool },
}

pub struct Planner {
    worker: Worker,
    log: Log,
    interval: Duration,
    /// The uptime and outlook of the last attempt.
    last: Option<(Duration, Arc<Outlook>)>,
    /// After it, none is made for this long.
    pause: Duration,
    pub current: CurrentPlan,
    pub shown: Option<Arc<Plan>>,
    /// Why the last attempt failed, if it did.
    pub failure: Option<String>,
    pub usage: Usage,
}

impl Planner {
    pub fn new(recipe: Recipe, interval: Duration, mode: Mode) -> std::io::Result<Self> {
        let log = recipe.log.clone();
        let sandbox = Sandbox::new(recipe, PLANNING);
        Ok(Self {
            worker: match mode {
                Mode::Live => spawn(sandbox)?,
                Mode::Replay => Worker::Inline(sandbox.into()),
            },
            log,
            interval,
            last: None,
            pause: SHORTEST_GAP,
            current: CurrentPlan::default(),
            shown: None,
            failure: None,
            usage: Usage::default(),
        })
    }

    /// Takes in a finished plan and starts one that is due. Live, it never waits.
    pub fn tend(&mut self, inputs: &Inputs) {
        if let Worker::Thread { outcomes, busy: busy @ true, .. } = &mut self.worker {
            let Ok(outcome) = outcomes.try_recv() else { return };
            *busy = false;
            self.accept(outcome);
        }
        if !self.is_due(inputs) {
            return;
        }
        self.last = Some((inputs.uptime, inputs.outlook.clone()));
        match &mut self.worker {
            Worker::Thread { jobs, busy, .. } => {
                *busy = jobs.try_send((inputs.clone(), self.current.clone())).is_ok();
            }
            Worker::Inline(sandbox) => {
                let outcome = attempt(sandbox, inputs, &self.current);
                self.accept(outcome);
            }
        }
    }

    pub fn keeps_failing(&self) -> bool {
        self.pause > FIRST_RETRY
    }

    fn is_due(&self, inputs: &Inputs) -> bool {
        let Some((at, outlook)) = &self.last else { return true };
        let waited = inputs.uptime.abs_diff(*at);
        // An attempt that lacked something, such as a first reading, is not left for an interval.
        let wanting = self.failure.is_some() || self.current.plan.is_none();
        let changed = || !Arc::ptr_eq(outlook, &inputs.outlook) && *outlook != inputs.outlook;
        waited >= self.pause && (wanting || waited >= self.interval || changed())
    }

    fn accept(&mut self, outcome: Outcome) {
        self.usage = outcome.usage;
        self.failure = outcome.plan.as_ref().err().cloned();
        self.pause = match self.failure {
            Some(_) => (self.pause * 2).clamp(FIRST_RETRY, LONGEST_RETRY),
            None => SHORTEST_GAP,
        };
        match outcome.plan {
            Ok(Some(plan)) => {
                self.shown = Some(Arc::new(convert::shown_plan(&plan)));
                self.current =
                    CurrentPlan { serial: self.current.serial + 1, plan: Some(plan.into()) };
            }
            Ok(None) => {}
            Err(cause) => self.log.write(wit::Level::Warning, &format!("planning failed: {cause}")),
        }
    }
}

fn attempt(sandbox: &mut Sandbox, inputs: &Inputs, current: &CurrentPlan) -> Outcome {
    let plan = sandbox.make_plan(inputs, current).map_err(|failure| failure.to_string());
    let plan = plan.and_then(|plan| plan.map(convert::bounded_plan).transpose());
    Outcome { plan, usage: sandbox.usage }
}

/// The thread ends once the planner is dropped and the plan in hand is done.
fn spawn(mut sandbox: Sandbox) -> std::io::Result<Worker> {
    let (jobs, inbox) = sync_channel::<(Inputs, CurrentPlan)>(1);
    let (outbox, outcomes) = sync_channel(1);
    std::thread::Builder::new().name("planner".into()).spawn(move || {
        // Only on Linux does this apply to the thread alone.
        if cfg!(target_os = "linux") {
            let _ = rustix::process::setpriority_process(None, 19);
        }
        for (inputs, current) in inbox {
            let _ = outbox.send(attempt(&mut sandbox, &inputs, &current));
        }
    })?;
    Ok(Worker::Thread { jobs, outcomes, busy: false })
}
