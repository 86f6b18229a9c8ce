//! A node's status in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::{Calls, Reductions, Session, Status, Tunnel};

pub(crate) fn exposition(status: Status) -> String {
    let mut registry = Registry::with_prefix("wsmp");
    let mut body = String::new();
    registry.register_collector(Box::new(status));
    text::encode_registry(&mut body, &registry).expect("writing to a string cannot fail");
    body
}

/// No label needs escaping. Those from the file are names that it has checked, and a peer gives only its address.
impl Collector for Status {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        encode_calls(&mut out, "service", &self.services, |calls| {
            vec![("service", calls.name.clone())]
        })?;
        encode_calls(&mut out, "outbound", &self.outbounds, |calls| {
            let server = calls.server.map_or("none".to_owned(), |server| server.to_string());
            vec![("outbound", calls.name.clone()), ("server", server)]
        })?;
        encode_tunnels(&mut out, &self.tunnels)?;
        encode_identity(&mut out, self)?;
        encode_congestion(&mut out, &self.congested)?;
        let mut gauge = |name: &str, help, value: usize| {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?
                .encode_gauge(&(value as i64))
        };
        gauge("sessions", "Established sessions, incoming and outgoing.", self.sessions)?;
        gauge("xdp", "1 while the back end is AF_XDP.", (self.io == "xdp").into())?;
        gauge(
            "draining",
            "1 while the node finishes its work in order to exit.",
            self.draining.into(),
        )?;
        gauge("uptime_seconds", "The time since the node started.", self.uptime_seconds as usize)?;
        self.usage.iter().try_for_each(|(name, &value)| {
            gauge(name, "In use against the limit of this name, over all workers.", value)
        })?;

        for (name, &value) in &self.counters {
            let help = self.help.get(name.as_str()).copied().unwrap_or_default();
            let value = value as f64;
            let (name, help, value) = match name.as_str() {
                "round_trip_nanos" => {
                    ("round_trip_seconds", "The sum of the round trips measured.", value / 1e9)
                }
                name => (name, help, value),
            };
            encode_counter(&mut out, name, help, [(Vec::new(), value)])?;
        }
        let help = "Packets, messages and sessions discarded or refused.";
        let drops = self
            .drops
            .iter()
            .map(|(reason, &count)| (vec![("reason", reason.clone())], count as f64));
        encode_counter(&mut out, "drops", help, drops)?;
        let help = "Requests that each worker gave to a service.";
        let requests =
            self.workers.iter().enumerate().map(|(index, worker)| {
                (vec![("worker", index.to_string())], worker.requests as f64)
            });
        encode_counter(&mut out, "worker_requests", help, requests)
    }
}

type Labels = Vec<(&'static str, String)>;

fn encode_counter(
    out: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, f64)>,
) -> fmt::Result {
    // The crate would name a counter's samples and its help differently, as OpenMetrics
    // does and the text format does not. So the suffix is ours and the value a plain one.
    let name = format!("{name}_total");
    let mut metric = out.encode_descriptor(&name, help, None, MetricType::Counter)?;
    samples.into_iter().try_for_each(|(labels, value)| match labels[..] {
        [] => metric.encode_gauge(&value),
        _ => metric.encode_family(&labels)?.encode_gauge(&value),
    })
}

fn encode_identity(out: &mut DescriptorEncoder<'_>, status: &Status) -> fmt::Result {
    let help =
        "Established sessions, by their key exchange. Those with certificates have X25519MLKEM768.";
    let mut sessions =
        out.encode_descriptor("key_exchange_sessions", help, None, MetricType::Gauge)?;
    for (name, &count) in &status.key_exchanges {
        sessions
            .encode_family(&[("key_exchange", name.as_str())])?
            .encode_gauge(&(count as i64))?;
    }
    let Some(certificate) = &status.certificate else { return Ok(()) };
    let labels = [("identity", certificate.identity.as_str())];
    let mut gauge = |name, help, value: i64| {
        let mut metric = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
        metric.encode_family(&labels)?.encode_gauge(&value)
    };
    let help = "The time until the node's certificate, or another of its chain, expires.";
    gauge("certificate_remaining_seconds", help, certificate.seconds_left)?;
    let help = "1 while the node cannot use the certificate files that are there.";
    gauge("certificate_files_unusable", help, certificate.problem.is_some().into())
}

fn encode_tunnels(out: &mut DescriptorEncoder<'_>, tunnels: &[Tunnel]) -> fmt::Result {
    if tunnels.is_empty() {
        return Ok(());
    }
    let labels =
        |tunnel: &Tunnel| vec![("kind", tunnel.kind.clone()), ("name", tunnel.name.clone())];
    let sample = |tunnel, label, value: &str, count: u64| {
        ([labels(tunnel), vec![(label, value.to_owned())]].concat(), count as f64)
    };
    let help = "The connections that a tunnel carries now.";
    let mut open = out.encode_descriptor("tunnel_connections", help, None, MetricType::Gauge)?;
    for tunnel in tunnels {
        open.encode_family(&labels(tunnel))?.encode_gauge(&(tunnel.open as i64))?;
    }
    let bytes = tunnels.iter().flat_map(|tunnel| {
        let directions = [("read", tunnel.bytes_read), ("written", tunnel.bytes_written)];
        directions.map(|(direction, bytes)| sample(tunnel, "direction", direction, bytes))
    });
    encode_counter(out, "tunnel_bytes", "Bytes from and to a tunnel's local applications.", bytes)?;
    let ends = tunnels.iter().flat_map(|tunnel| {
        tunnel.ends.iter().map(move |(end, &count)| sample(tunnel, "end", end, count))
    });
    encode_counter(out, "tunnel_ends", "A tunnel's connections that have ended.", ends)
}

/// The window of each session that has one, and its reductions.
fn encode_congestion(out: &mut DescriptorEncoder<'_>, sessions: &[Session]) -> fmt::Result {
    if sessions.is_empty() {
        return Ok(());
    }
    let labels = |session: &Session| {
        vec![("session", session.id.clone()), ("peer", session.peer.to_string())]
    };
    let help = "The congestion window of a session that has one.";
    let mut windows =
        out.encode_descriptor("session_congestion_window_bytes", help, None, MetricType::Gauge)?;
    for session in sessions {
        let bytes = session.congestion_window_bytes.unwrap_or_default();
        windows.encode_family(&labels(session))?.encode_gauge(&(bytes as i64))?;
    }
    let help = "How often a session has reduced its congestion window, or undone that.";
    let reductions = sessions.iter().flat_map(|session| {
        let Reductions { loss, ecn, undone } = session.reductions;
        [("loss", loss), ("ecn", ecn), ("undone", undone)].map(|(cause, count)| {
            ([labels(session), vec![("cause", cause.to_owned())]].concat(), count as f64)
        })
    });
    encode_counter(out, "session_reductions", help, reductions)
}

/// The metrics that begin with `kind`, for services or for outbounds.
fn encode_calls(
    out: &mut DescriptorEncoder<'_>,
    kind: &str,
    all: &[Calls],
    labels: fn(&Calls) -> Labels,
) -> fmt::Result {
    let mut counter = |name: &str, help, label, counts: fn(&Calls) -> &BTreeMap<String, u64>| {
        if all.iter().all(|calls| counts(calls).is_empty()) {
            return Ok(());
        }
        let samples = all.iter().flat_map(|calls| {
            counts(calls).iter().map(move |(key, &count)| {
                ([labels(calls), vec![(label, key.clone())]].concat(), count as f64)
            })
        });
        encode_counter(out, &format!("{kind}_{name}"), help, samples)
    };
    counter("requests", "Requests and one-way messages that have ended.", "outcome", |calls| {
        &calls.outcomes
    })?;
    counter("http_responses", "Responses of a service's HTTP or gRPC server.", "class", |calls| {
        &calls.http_responses
    })?;
    counter("grpc_responses", "Statuses of a service's gRPC server.", "code", |calls| {
        &calls.grpc_responses
    })?;
    let name = format!("{kind}_duration_seconds");
    let help = "How long requests and one-way messages took.";
    let mut metric = out.encode_descriptor(&name, help, None, MetricType::Histogram)?;
    all.iter().try_for_each(|calls| {
        let bucket = |&(bound, count): &(Option<f64>, u64)| (bound.unwrap_or(f64::INFINITY), count);
        let buckets: Vec<_> = calls.durations.iter().map(bucket).collect();
        metric.encode_family(&labels(calls))?.encode_histogram::<NoLabelSet>(
            calls.seconds,
            calls.count(),
            &buckets,
            None,
        )
    })
}
