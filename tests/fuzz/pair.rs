//! A client and a server with a session between them, and calls under way, for inputs to disturb.

use std::sync::Arc;
use std::time::Duration;

use wsmp_protocol::certificate::Credentials;
use wsmp_protocol::{
    Boundary, Call, CallKind, ChannelId, ChannelSettings, Chunk, Content, Encoding, Endpoint,
    Handler, Key, Keyring, Outcome, Path, Reply, Request, Secret, Settings, Sink, StreamEvent,
    StreamId, StreamOwner, Ticket, Time,
};

#[derive(Default)]
pub struct Wire(pub Vec<Vec<u8>>);

impl Sink for Wire {
    fn ready(&mut self) -> bool {
        true
    }

    fn max_datagram(&mut self, _: &Path) -> usize {
        512
    }

    fn send(&mut self, _: &Path, head: &[u8], body: &[u8]) {
        self.0.push([head, body].concat());
    }
}

/// Echoes, counts the calls that are open, and keeps the requests that it does not answer.
#[derive(Default)]
struct Echo {
    open_calls: u32,
    tickets: Vec<Ticket>,
    /// Each with the end that has it.
    streams: Vec<(usize, StreamId)>,
}

impl Handler for Echo {
    fn request(&mut self, request: Request<'_>, reply: Reply<'_>) {
        if request.service == 0 {
            reply.send(request.content)
        } else {
            self.tickets.push(reply.defer())
        }
    }

    fn stream(&mut self, owner: StreamOwner, id: StreamId, _: StreamEvent<'_>) {
        self.streams
            .push((if matches!(owner, StreamOwner::Call(_)) { CLIENT } else { SERVER }, id));
    }

    fn outcome(&mut self, _: u64, _: Outcome<'_>) {
        self.open_calls = self.open_calls.checked_sub(1).expect("more outcomes than calls");
    }
}

/// The two ends' wall clock at the start.
pub const UNIX_START: Duration = Duration::from_secs(1_800_000_000);
pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;

pub struct Pair {
    pub ends: [Endpoint; 2],
    /// What each end has sent that has not been delivered.
    pub wires: [Wire; 2],
    channel: ChannelId,
    now: Time,
    handler: Echo,
}

fn path() -> Path {
    Path::to(([127, 0, 0, 1], 1).into())
}

impl Pair {
    /// With `credentials`, the session is left in the middle of its first inner handshake.
    fn connected(credentials: Option<Arc<Credentials>>) -> Self {
        let keys = Keyring::new([Key::new("fuzz", &Secret::new([0; 32]))], None)
            .with_credentials(credentials);
        let mut ends = [1, 2].map(|seed| {
            Endpoint::new(Settings::default(), keys.clone(), 0, Secret::new([seed; 32]))
        });
        ends.iter_mut().for_each(|end| end.set_wall_clock(Time::default(), UNIX_START));
        ends[SERVER].listen();
        ends[SERVER].set_service_names([("echo".into(), 0)]);
        let settings = ChannelSettings::default();
        settings.aliases.add("echo");
        let channel = ends[CLIENT].add_channel(settings, vec![path().remote]);
        let mut pair = Self {
            ends,
            wires: Default::default(),
            channel,
            now: Time::default(),
            handler: Echo::default(),
        };
        pair.call(8);
        (0..2).for_each(|_| pair.exchange());
        pair
    }

    fn call(&mut self, len: usize) {
        let deadline = self.now + Duration::from_secs(1);
        // Some calls have a name, some get no answer, and some of those open a stream.
        let service = [0, 129, 1][len / 200 % 3];
        let call = Call {
            essential: false,
            link: None,
            token: 0,
            kind: CallKind::Request,
            service,
            priority: 0,
            deadline,
            retries: 2,
        };
        let encoding =
            if len > 1000 { Encoding::PLAIN.opening_stream(true) } else { Encoding::PLAIN };
        self.ends[CLIENT]
            .call(self.now, self.channel, &call, Content { bytes: &vec![0; len], encoding })
            .unwrap();
        self.handler.open_calls += 1;
    }

    /// Begins every stream that can be, and has each that has had news read all and write a chunk.
    fn stream(&mut self, boundary: Boundary) {
        for &ticket in &self.handler.tickets {
            self.ends[SERVER].accept_stream(self.now, ticket);
        }
        for (end, id) in self.handler.streams.drain(..) {
            if let Some(mut stream) = self.ends[end].stream(id) {
                stream.release(self.now, 1 << 20, 0);
                stream.write(Chunk { content: b"chunk"[..].into(), boundary });
            }
        }
    }

    pub fn deliver(&mut self, to: usize, datagram: &mut [u8]) {
        self.ends[to].handle_datagram(self.now, &path(), datagram, &mut self.handler);
    }

    /// Delivers what `from` has sent.
    pub fn carry(&mut self, from: usize) {
        std::mem::take(&mut self.wires[from].0)
            .iter_mut()
            .for_each(|datagram| self.deliver(1 - from, datagram));
    }

    /// Has `end` seal and deliver any bytes. What it really sent is held back, so that the reports
    /// concern envelopes in flight.
    pub fn inject_plaintext(&mut self, end: usize, _plaintext: &[u8]) {
        let held = std::mem::take(&mut self.wires[end].0);
        #[cfg(fuzzing)]
        self.ends[end].send_raw(_plaintext, &mut self.wires[end]);
        self.carry(end);
        self.wires[end].0 = held;
    }

    fn transmit(&mut self, end: usize) {
        self.ends[end].handle_timeout(self.now);
        self.ends[end].transmit(self.now, &mut self.wires[end], &mut self.handler);
    }

    fn exchange(&mut self) {
        for end in [CLIENT, SERVER] {
            self.transmit(end);
            self.carry(end);
        }
    }

    /// Runs `input` as steps of a control byte, a length and that many bytes. The control byte
    /// picks an end and what happens first; `inject` gets the end and the bytes.
    pub fn run(input: &[u8], inject: impl Fn(&mut Self, usize, &[u8])) {
        Self::run_with(None, input, inject);
    }

    /// As [`Pair::run`] does, between two ends that may have a certificate.
    pub fn run_with(
        credentials: Option<Arc<Credentials>>,
        mut input: &[u8],
        inject: impl Fn(&mut Self, usize, &[u8]),
    ) {
        let mut pair = Self::connected(credentials);
        while let Some((&[control, len], rest)) = input.split_first_chunk() {
            let (bytes, end);
            (bytes, input) = rest.split_at(rest.len().min(len.into()));
            end = usize::from(control & 1);
            match control >> 1 & 7 {
                0 => pair.call(usize::from(control >> 4) * 200),
                1 => pair.exchange(),
                2 => pair.wires[end].0.clear(),
                3 => pair.now = pair.now + Duration::from_micros(1 << (control >> 4)),
                4 => pair.stream(if control < 0xc0 { Boundary::Message } else { Boundary::Close }),
                _ => {}
            }
            pair.transmit(end);
            inject(&mut pair, end, bytes);
        }
        // Whatever happened, every call ends and every buffer comes back.
        pair.ends.iter_mut().for_each(Endpoint::shut_down);
        [CLIENT, SERVER].into_iter().for_each(|end| pair.transmit(end));
        assert_eq!(pair.handler.open_calls, 0, "a call has no outcome");
        pair.handler.tickets.drain(..).for_each(|ticket| drop(pair.ends[SERVER].resume(ticket)));
        for usage in pair.ends.each_ref().map(Endpoint::usage) {
            assert_eq!(
                usage.request_bytes
                    + usage.reply_bytes
                    + usage.reassembly_bytes
                    + usage.running
                    + usage.streams
                    + usage.certified_sessions
                    + usage.stream_bytes,
                0
            );
        }
    }
}
