//! The I/O around a scheduler: opening the link for ever, and carrying its exchanges.

use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::exchange::Fault;
use super::fault::Clue;
use super::job::{Done, Job, Notice, Requester, Work};
use super::link::Link;
use super::scheduler::{Next, Scheduler};
use crate::config::{BusConfig, DeviceId, Endpoint};

const FIRST_REOPEN: Duration = Duration::from_millis(250);
const LAST_REOPEN: Duration = Duration::from_secs(2);
const CLOSES_AT_ONCE: &str =
    "the other end keeps closing the connection; is another client using it?";
/// A connection that has carried this many answers was worth it, and is opened again at once.
const USEFUL_ANSWERS: u32 = 10;
/// Unanswered requests to silent devices, after which a connection is presumed dead.
const SILENT_REQUESTS: u32 = 3;

/// Whoever owns the scheduler, and acts on its notices after each use.
pub trait Owner {
    fn with<R>(&self, action: impl FnOnce(&mut Scheduler, Instant) -> R) -> R;
}

/// Serves one bus until dropped. `wake` says that the scheduler has something new.
pub async fn serve(bus: &BusConfig, owner: &impl Owner, wake: &Notify) {
    let mut pause = Duration::ZERO;
    loop {
        let opened = Instant::now();
        let problem = match Link::open(bus).await {
            Ok(mut link) => {
                owner.with(|scheduler, now| scheduler.link_opened(now));
                let (answers, misfit) = carry(&mut link, bus, owner, wake).await;
                link.shut().await;
                let has_lasted = misfit.is_none() && opened.elapsed() > LAST_REOPEN;
                if answers >= USEFUL_ANSWERS || (answers > 0 && has_lasted) {
                    pause = Duration::ZERO;
                    continue;
                }
                let cause = misfit.map_or(CLOSES_AT_ONCE.to_owned(), |clue| clue.to_string());
                (answers > 0 && pause >= LAST_REOPEN).then_some(cause)
            }
            Err(problem) => Some(problem),
        };
        if let Some(problem) = problem {
            owner.with(|scheduler, now| scheduler.link_failed(&problem, now));
        }
        pause = (pause * 2).clamp(FIRST_REOPEN, LAST_REOPEN);
        tokio::time::sleep(pause).await;
    }
}

/// Returns when the link is lost, with the number of answers that it has carried, and the cause
/// if that lies in the protocol.
async fn carry(
    link: &mut Link,
    bus: &BusConfig,
    owner: &impl Owner,
    wake: &Notify,
) -> (u32, Option<Clue>) {
    let (mut answers, mut silent_requests) = (0_u32, 0);
    loop {
        let exchange = match owner.with(Scheduler::next) {
            Next::Send(exchange) => exchange,
            Next::Idle(until) => {
                idle(until, wake).await;
                continue;
            }
        };
        let outcome = link.exchange(&exchange).await;
        answers = answers.saturating_add(outcome.result.is_ok().into());
        let is_lost = matches!(outcome.result, Err(Fault::Disconnected(_)));
        let misfit = outcome.noise.clue.filter(|clue| clue.is_about_protocol());
        let is_silent = owner.with(|scheduler, _| {
            scheduler.complete(outcome);
            scheduler.is_silent()
        });
        silent_requests = if is_silent { silent_requests + 1 } else { 0 };
        if is_lost
            || (silent_requests > SILENT_REQUESTS && !matches!(bus.endpoint, Endpoint::Serial(_)))
        {
            return (answers, misfit);
        }
    }
}

async fn idle(until: Option<Instant>, wake: &Notify) {
    match until {
        Some(until) => drop(tokio::time::timeout_at(until.into(), wake.notified()).await),
        None => wake.notified().await,
    }
}

/// Does one job on an open link, for a command that has the bus to itself.
pub async fn visit(
    link: &mut Link,
    scheduler: &mut Scheduler,
    device: DeviceId,
    work: Work,
) -> Done {
    const LONGEST_VISIT: Duration = Duration::from_secs(300);
    let now = Instant::now();
    scheduler.submit(
        Job { requester: Requester::Client(0), device, work, expires: now + LONGEST_VISIT },
        now,
    );
    let mut next = Next::Idle(Some(now));
    loop {
        match next {
            Next::Send(exchange) => scheduler.complete(link.exchange(&exchange).await),
            Next::Idle(until) if scheduler.notices.is_empty() => idle(until, &Notify::new()).await,
            Next::Idle(_) => {}
        }
        for notice in scheduler.notices.drain(..) {
            if let Notice::Done(done) = notice {
                return done;
            }
        }
        next = scheduler.next(Instant::now());
    }
}
