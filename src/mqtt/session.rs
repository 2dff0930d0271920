//! One connection after another. Each has a new client, so nothing queued is carried over.

use std::cell::Cell;
use std::future::pending;
use std::time::Duration;

use rumqttc::{
    AsyncClient, Event, EventLoop, MqttOptions, Outgoing, Packet, Publish, PublishOptions, QoS,
    SubscribeReasonCode,
};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::connect::{Failure, KEEP_ALIVE_S};
use super::{Bridge, commands, discovery, state};
use crate::common::printable;

const MAX_QUEUED_MESSAGES: usize = 64;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// A connection that lasted this long was a good one.
const SETTLED: Duration = Duration::from_secs(30);
/// Every message and ping is acknowledged, so a live broker is never silent for this long.
const LONGEST_SILENCE: Duration = Duration::from_secs(2 * KEEP_ALIVE_S as u64);
const GOODBYE: Duration = Duration::from_secs(2);
/// A retained message over the packet limit ends every connection that subscribes to it.
const DEAF_AFTER_OVERSIZE: Duration = Duration::from_mins(10);
/// After an announcement or an override, the state is sent each second for this long.
const HURRY: Duration = Duration::from_secs(3);
const RETAINED: PublishOptions = PublishOptions::at_least_once().retained();

type Stop = watch::Receiver<bool>;

async fn stopped(stop: &Stop) {
    stop.clone().wait_for(|stop| *stop).await.ok();
}

pub async fn keep_connected(bridge: &Bridge, options: &MqttOptions, stop: &Stop) {
    let (mut retry, mut oversizes) = (FIRST_RETRY, 0_u32);
    loop {
        let began = Instant::now();
        let deaf_for = if oversizes >= 2 { DEAF_AFTER_OVERSIZE } else { Duration::ZERO };
        let Some(failure) = connection(bridge, options, deaf_for, stop).await else { return };
        bridge.outage.raise(failure.explain(&bridge.settings));
        if began.elapsed() >= SETTLED {
            (retry, oversizes) = (FIRST_RETRY, 0);
        }
        oversizes = if failure.is_oversized_message() { oversizes + 1 } else { 0 };
        tokio::select! {
            () = sleep(retry) => retry = (retry * 2).min(LONGEST_RETRY),
            () = stopped(stop) => return,
        }
    }
}

/// `None` once asked to stop.
async fn connection(
    bridge: &Bridge,
    options: &MqttOptions,
    deaf_for: Duration,
    stop: &Stop,
) -> Option<Failure> {
    let (client, mut events) =
        AsyncClient::builder(options.clone()).capacity(MAX_QUEUED_MESSAGES).build();
    let connected = tokio::select! {
        connected = events.poll() => connected,
        () = stopped(stop) => return None,
    };
    if let Err(error) = connected {
        return Some(Failure::Unreachable(error));
    }
    bridge.outage.clear("connected to the broker");
    let session = Session { bridge, client, wake: Notify::new(), is_announced: Cell::new(false) };
    let talk = async {
        tokio::select! {
            _ = async { tokio::join!(session.subscribe(deaf_for), session.report()) } => {}
            () = stopped(stop) => {}
        }
        // If the broker is too slow for this, it sends the will.
        tokio::select! {
            () = session.say_goodbye() => {}
            () = sleep(GOODBYE) => {}
        }
    };
    // Polling is not safe to cancel, so it is only ever dropped together with the connection.
    tokio::select! {
        failure = session.listen(&mut events) => failure,
        () = talk => None,
    }
}

struct Session<'a> {
    bridge: &'a Bridge,
    client: AsyncClient,
    wake: Notify,
    is_announced: Cell<bool>,
}

impl Session<'_> {
    async fn listen(&self, events: &mut EventLoop) -> Option<Failure> {
        let mut deadline = Instant::now() + LONGEST_SILENCE;
        loop {
            let event = timeout_at(deadline, events.poll()).await;
            // A ready event beats the timeout, but after a freeze of this process it is old.
            let Some(event) = event.ok().filter(|_| Instant::now() < deadline) else {
                return Some(Failure::Silent);
            };
            match event {
                Ok(Event::Incoming(packet)) => {
                    deadline = Instant::now() + LONGEST_SILENCE;
                    self.receive(packet);
                }
                Ok(Event::Outgoing(Outgoing::Disconnect)) => return None,
                Ok(Event::Outgoing(_)) => {}
                Err(error) => return Some(Failure::Lost(error)),
            }
        }
    }

    fn receive(&self, packet: Packet) {
        match packet {
            // An empty message is someone deleting a retained one.
            Packet::Publish(message) if !message.payload.is_empty() => self.obey(&message),
            Packet::SubAck(ack) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                let text = "the broker refuses a subscription; check its access rules";
                self.bridge.outage.raise(text.to_owned());
            }
            _ => {}
        }
    }

    fn obey(&self, message: &Publish) {
        let Bridge { topics, refusal, .. } = self.bridge;
        let topic = String::from_utf8_lossy(&message.topic);
        if topic == topics.birth && message.payload == "online" {
            self.is_announced.set(false);
            self.wake.notify_one();
        }
        let Some(command) = topics.command(&topic) else { return };
        let outcome = if message.retain {
            Err("a retained command is ignored; delete it, and send commands unretained".to_owned())
        } else {
            commands::obey(self.bridge, command, &message.payload)
        };
        match outcome {
            Ok(()) if commands::steers(command) => self.wake.notify_one(),
            Ok(()) => {}
            Err(error) => {
                let (topic, error) = (printable(&topic, 300), printable(&error, 400));
                refusal.raise(format!("{topic}: {error}"));
                let answer = json!({ "topic": topic, "error": error }).to_string();
                // Waiting for room here would stop the very loop that makes room.
                let once = PublishOptions::at_most_once();
                self.client.try_publish(topics.own("error"), answer, once).ok();
            }
        }
    }

    async fn subscribe(&self, deaf_for: Duration) {
        let Bridge { settings, topics, .. } = self.bridge;
        if !deaf_for.is_zero() {
            sleep(deaf_for).await;
        }
        let commands = (settings.overrides || settings.outside_values).then(|| topics.own("set/#"));
        for filter in commands.into_iter().chain(settings.discovery.then(|| topics.birth.clone())) {
            // At most once: the broker then has no reason to hold a command back or repeat it.
            self.client.subscribe(filter, QoS::AtMostOnce).await.ok();
        }
    }

    /// Never returns. A slow broker makes it skip rounds, since it waits for room in the queue.
    async fn report(&self) {
        // Before its first cycle, the daemon shows a site without devices, control or problems.
        while self.bridge.daemon.status().devices.is_empty() {
            sleep(Duration::from_millis(100)).await;
        }
        let (mut signals, mut is_online) = (Vec::new(), false);
        let mut hurry_until = Instant::now();
        loop {
            let began = Instant::now();
            let status = self.bridge.daemon.status();
            if !self.is_announced.replace(true) || !status.signals.keys().eq(&signals) {
                signals = status.signals.keys().cloned().collect();
                self.send_all(discovery::messages(self.bridge, &status)).await;
                hurry_until = Instant::now() + HURRY;
            }
            self.send_all(state::messages(self.bridge)).await;
            // After the state, or Home Assistant would show the values from before the outage.
            if !std::mem::replace(&mut is_online, true) {
                let topic = self.bridge.topics.own("status");
                self.client.publish(topic, "online", RETAINED).await.ok();
            }
            let soonest = began + Duration::from_secs(1);
            let usual = began + self.bridge.settings.interval.0;
            tokio::select! {
                () = sleep_until(if began < hurry_until { soonest } else { usual }) => {}
                () = self.wake.notified() => {
                    sleep_until(soonest).await;
                    hurry_until = Instant::now() + HURRY;
                }
            }
        }
    }

    /// A send fails only with the connection, whose end [`Self::listen`] reports.
    async fn send_all(&self, messages: impl Iterator<Item = (String, serde_json::Value)>) {
        for (topic, json) in messages {
            self.client
                .publish(topic, json.to_string(), PublishOptions::at_least_once())
                .await
                .ok();
        }
    }

    /// Never returns: [`Self::listen`] does, once the disconnect has gone out.
    async fn say_goodbye(&self) {
        let topic = self.bridge.topics.own("status");
        // A disconnect cancels the will and can pass queued messages, so it waits for the receipt.
        if let Ok(receipt) = self.client.publish_tracked(topic, "offline", RETAINED).await
            && receipt.wait_completion_async().await.is_ok()
        {
            self.client.disconnect().await.ok();
        }
        pending().await
    }
}
