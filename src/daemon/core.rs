//! The thread that runs the engine: every bus and the control cycle, and nothing that can block.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::{Notify, oneshot};

use super::disk::{Chore, Disk};
use super::engine::Engine;
use super::reload::Update;
use crate::bus::{self, Done, Job, Requester, Scheduler, Work};
use crate::common::clock::Stamp;
use crate::config::{Config, DeviceId};
use crate::control::{Controller, Slot};
use crate::status::Change;

const CLIENT_PATIENCE: Duration = Duration::from_secs(30);
/// How long a stop waits for an inverter that does not take its owner's settings back.
const RELEASE_PATIENCE: Duration = Duration::from_secs(8);
/// And for one that takes them, and is slow to show them.
const SETTLING_PATIENCE: Duration = Duration::from_secs(20);

/// Each sender waits for its answer, so the queue is as bounded as the senders are.
pub enum Message {
    Change(Change, SyncSender<Result<(), String>>),
    /// With an age, a raw read may be served from registers up to that old.
    Job {
        device: DeviceId,
        work: Work,
        max_age: Option<Duration>,
        reply: oneshot::Sender<Done>,
    },
    /// The ledger's save has ended, with the reason if it failed.
    Saved(Option<String>),
    /// The strategies that were replaced come back, to be dropped on another thread.
    Update(Box<Update>, SyncSender<Vec<Slot>>),
    Stop,
}

/// What the engine's results go to.
pub trait Surroundings {
    /// Called after every step, so it must be quick when there is nothing to do.
    fn collect(&mut self, engine: &mut Engine, now: Stamp);
    /// Called when something has been changed from outside, and by `collect` as it sees fit.
    fn publish(&mut self, engine: &mut Engine, now: Stamp);
    fn next_wake(&self) -> Option<Instant>;
}

pub struct Core<'a, S> {
    state: RefCell<State<'a, S>>,
    wakes: Vec<Notify>,
    timer_wake: Notify,
}

struct State<'a, S> {
    engine: &'a mut Engine,
    surroundings: &'a mut S,
    disk: &'a Disk,
    clients: HashMap<u64, oneshot::Sender<Done>>,
    next_client: u64,
    sleeps_until: Instant,
    stopped_at: Option<Instant>,
}

struct Bus<'a, 'b, S>(&'a Core<'b, S>, usize);

impl<S: Surroundings> bus::Owner for Bus<'_, '_, S> {
    fn with<R>(&self, action: impl FnOnce(&mut Scheduler, Instant) -> R) -> R {
        self.0.step(|state, now| {
            state.engine.with_bus(self.1, now, |scheduler| action(scheduler, now.mono))
        })
    }
}

impl<'a, S: Surroundings> Core<'a, S> {
    pub fn new(engine: &'a mut Engine, surroundings: &'a mut S, disk: &'a Disk) -> Self {
        let wakes = engine.buses.iter().map(|_| Notify::new()).collect();
        let (clients, sleeps_until) = (HashMap::new(), Instant::now());
        let state = State {
            engine,
            surroundings,
            disk,
            clients,
            next_client: 0,
            sleeps_until,
            stopped_at: None,
        };
        Self { state: RefCell::new(state), wakes, timer_wake: Notify::new() }
    }

    /// Runs until it is told to stop and the devices are released, or that is given up.
    pub async fn run(&self, config: &Config, mut messages: UnboundedReceiver<Message>) {
        let is_used =
            |(index, _): &(usize, _)| config.devices.iter().any(|device| device.bus == *index);
        let serve = |(index, bus)| async move {
            bus::serve(bus, &Bus(self, index), &self.wakes[index]).await
        };
        let buses = join_all(config.buses.iter().enumerate().filter(is_used).map(serve));
        let listen = async {
            while let Some(message) = messages.recv().await {
                self.step(|state, now| state.obey(message, now));
            }
        };
        tokio::select! {
            biased;
            () = self.keep_time() => {}
            _ = async { tokio::join!(buses, listen) } => {}
        }
    }

    async fn keep_time(&self) {
        let sleep = tokio::time::sleep(Duration::ZERO);
        tokio::pin!(sleep);
        loop {
            let until = self.step(|state, now| {
                state.engine.tick(now);
                (!state.is_over(now.mono)).then(|| state.next_wake())
            });
            let Some(until) = until else { return };
            self.state.borrow_mut().sleeps_until = until;
            sleep.as_mut().reset(until.into());
            tokio::select! {
                () = &mut sleep => {}
                () = self.timer_wake.notified() => {}
            }
        }
    }

    fn step<R>(&self, action: impl FnOnce(&mut State<'a, S>, Stamp) -> R) -> R {
        let (state, now) = (&mut *self.state.borrow_mut(), Stamp::now());
        let result = action(state, now);
        state.surroundings.collect(state.engine, now);
        state.engine.stirred.drain(..).for_each(|bus| self.wakes[bus].notify_one());
        if let Some(save) = state.engine.out.save.take() {
            state.disk.send(Chore::Ledger(save));
        }
        for done in state.engine.client_results.drain(..) {
            let Requester::Client(client) = done.requester else { continue };
            state.clients.remove(&client).and_then(|reply| reply.send(done).ok());
        }
        if state.next_wake() < state.sleeps_until || state.is_over(now.mono) {
            self.timer_wake.notify_one();
        }
        result
    }
}

/// How long after a stop the devices are given up on, as things stand.
pub fn release_patience(engine: &Engine) -> Duration {
    let is_settling = engine.controller.as_ref().is_some_and(Controller::is_settling);
    if is_settling { SETTLING_PATIENCE } else { RELEASE_PATIENCE }
}

impl<S: Surroundings> State<'_, S> {
    fn next_wake(&self) -> Instant {
        let others = self.release_by().into_iter().chain(self.surroundings.next_wake());
        others.fold(self.engine.next_wake(), Instant::min)
    }

    fn release_by(&self) -> Option<Instant> {
        Some(self.stopped_at? + release_patience(self.engine))
    }

    fn is_over(&self, now: Instant) -> bool {
        let is_released = || self.engine.controller.as_ref().is_none_or(|own| own.is_released(now));
        self.release_by().is_some_and(|deadline| now >= deadline || is_released())
    }

    fn obey(&mut self, message: Message, now: Stamp) {
        match message {
            Message::Change(change, reply) => {
                let shows_at_once = !matches!(change, Change::Push { .. });
                let result = self.engine.apply(change, now);
                if shows_at_once {
                    self.surroundings.publish(self.engine, now);
                }
                reply.try_send(result).ok();
            }
            Message::Job { device, work, max_age, reply } => {
                self.submit(device, work, max_age, reply, now)
            }
            Message::Saved(failure) => {
                self.engine.with_controller(now, |controller, out| {
                    controller.saved(failure.as_deref(), now, out)
                });
            }
            Message::Update(update, reply) => {
                let replaced = self
                    .engine
                    .with_controller(now, |controller, _| update.apply(controller, now.mono));
                reply.try_send(replaced.unwrap_or_default()).ok();
            }
            Message::Stop => {
                self.stopped_at.get_or_insert(now.mono);
                self.engine.with_controller(now, |controller, out| controller.release(now, out));
            }
        }
    }

    fn submit(
        &mut self,
        device: DeviceId,
        work: Work,
        max_age: Option<Duration>,
        reply: oneshot::Sender<Done>,
        now: Stamp,
    ) {
        self.next_client += 1;
        let job = Job {
            requester: Requester::Client(self.next_client),
            device,
            work,
            expires: now.mono + CLIENT_PATIENCE,
        };
        match (&job.work, max_age, self.engine.station(device)) {
            (Work::ReadRaw(extent), Some(max_age), Some(station)) => {
                if let Some(raw) = self.engine.raw.get(station, *extent, max_age, now.mono) {
                    reply.send(Done { raw, ..Done::of(&job) }).ok();
                    return;
                }
            }
            (Work::Write { .. }, ..) => self.engine.raw.forget(device),
            _ => {}
        }
        self.clients.insert(self.next_client, reply);
        self.engine.submit(job, now);
    }
}
