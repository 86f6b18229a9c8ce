//! What an operator is shown of calls: figures for each service and outbound, and reports of single ones.

mod called;
mod details;
mod report;
mod served;
mod tally;

use std::net::SocketAddr;
use std::time::Duration;

use self::called::Called;
pub use self::details::{Details, Traceparent};
pub(crate) use self::details::{Direction, outline};
pub use self::report::{CallReport, Report};
pub(crate) use self::served::RequestSummary;
use self::served::Served;
pub use self::tally::{Class, Tally};
use crate::certificate::{RefusedCertificate, SpiffeId};
use crate::{Handler, Key, Keyring, SessionId, Time};

#[derive(Default)]
pub(crate) struct Observer {
    pub served: Served,
    pub called: Called,
    /// This turn's reports of peers that got no session.
    refusals: Vec<Report>,
    /// When each cause of those may next be reported. `None` stands for an unknown key.
    next_refusals: Vec<(Option<RefusedCertificate>, Time)>,
}

impl Observer {
    pub fn report_from(&mut self, slow: Duration) {
        self.served.policy.slow = Some(crate::time::nanos(slow));
        self.called.policy = self.served.policy;
    }

    pub fn log_access(&mut self, logs_access: bool) {
        self.served.policy.logs_access = logs_access;
        self.called.policy = self.served.policy;
    }

    #[inline(always)]
    pub fn logs_access(&self) -> bool {
        self.served.policy.logs_access
    }

    #[inline]
    pub fn set_time(&mut self, now: Time) {
        self.served.now = now;
        self.called.now = now;
    }

    pub fn on_unknown_key(&mut self, now: Time, from: SocketAddr) {
        if self.may_report_refusal(now, None) {
            self.refusals.push(Report::UnknownKey { from });
        }
    }

    pub fn on_refused_certificate(
        &mut self,
        now: Time,
        peer: SocketAddr,
        refused: RefusedCertificate,
        claimed: Option<SpiffeId>,
    ) {
        if self.may_report_refusal(now, Some(refused)) {
            self.refusals.push(Report::Certificate { peer, refused, claimed });
        }
    }

    fn may_report_refusal(&mut self, now: Time, cause: Option<RefusedCertificate>) -> bool {
        self.next_refusals.retain(|&(_, next)| now < next);
        let may = self.served.policy.slow.is_some()
            && self.next_refusals.iter().all(|next| next.0 != cause);
        self.next_refusals.extend(may.then_some((cause, now + report::REPORT_GAP)));
        may
    }

    /// Times this turn's replies, and returns whether there is anything to report.
    #[inline]
    pub fn end_turn(&mut self, clock: impl FnOnce() -> Time) -> bool {
        if self.served.has_untimed() {
            self.served.time_replies(clock());
        }
        !(self.served.reports.is_empty()
            && self.called.reports.is_empty()
            && self.refusals.is_empty())
    }

    /// Tells the reports of served requests who called, where `caller` knows their session.
    pub fn name_callers<'a>(
        &mut self,
        caller: impl Fn(SessionId) -> Option<(SocketAddr, &'a Key, Option<&'a SpiffeId>)>,
    ) {
        for (session, report) in &mut self.served.reports {
            if let Some((peer, key, identity)) = caller(*session) {
                report.peer = Some(peer);
                report.key = Some(key.name().to_owned());
                report.identity = identity.cloned();
            }
        }
    }

    #[cold]
    pub fn report(&mut self, keys: &Keyring, handler: &mut impl Handler) {
        for report in &mut self.called.reports {
            report.key = report.key.take().or_else(|| Some(keys.outgoing(None)?.name().to_owned()));
        }
        let served = self.served.reports.drain(..).map(|(_, report)| *report);
        let calls = Vec::from_iter(self.called.reports.drain(..).chain(served));
        for call in calls.iter().filter(|call| call.skipped.is_some()) {
            handler.report(Report::Call(Box::new(call.clone())));
        }
        if self.logs_access() && !calls.is_empty() {
            handler.report(Report::Access(calls));
        }
        self.refusals.drain(..).for_each(|report| handler.report(report));
    }
}
