//! A client and a server with a session between them, and calls under way, for inputs to disturb.

use std::time::Duration;

use wsmp_protocol::{
    Call, CallKind, ChannelId, ChannelSettings, Content, Endpoint, Handler, Key, Keyring, Outcome,
    Path, Reply, Request, Secret, Settings, Sink, Ticket, Time,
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
struct Echo(u32, Vec<Ticket>);

impl Handler for Echo {
    fn request(&mut self, request: Request<'_>, reply: Reply<'_>) {
        if request.service == 0 { reply.send(request.content) } else { self.1.push(reply.defer()) }
    }

    fn outcome(&mut self, _: u64, _: Outcome<'_>) {
        self.0 = self.0.checked_sub(1).expect("more outcomes than calls");
    }
}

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
    pub fn connected() -> Self {
        let keys = Keyring::new([Key::new("fuzz", &Secret::new([0; 32]))], None);
        let mut ends = [1, 2].map(|seed| {
            Endpoint::new(Settings::default(), keys.clone(), 0, Secret::new([seed; 32]))
        });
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
            handler: Echo(0, Vec::new()),
        };
        pair.call(8);
        (0..2).for_each(|_| pair.exchange());
        pair
    }

    fn call(&mut self, len: usize) {
        let deadline = self.now + Duration::from_secs(1);
        // Some calls have a name, and some get no answer.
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
        self.ends[CLIENT].call(self.now, self.channel, &call, vec![0; len][..].into()).unwrap();
        self.handler.0 += 1;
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
    pub fn run(mut input: &[u8], inject: impl Fn(&mut Self, usize, &[u8])) {
        let mut pair = Self::connected();
        while let Some((&[control, len], rest)) = input.split_first_chunk() {
            let (bytes, end);
            (bytes, input) = rest.split_at(rest.len().min(len.into()));
            end = usize::from(control & 1);
            match control >> 1 & 7 {
                0 => pair.call(usize::from(control >> 4) * 200),
                1 => pair.exchange(),
                2 => pair.wires[end].0.clear(),
                3 => pair.now = pair.now + Duration::from_micros(1 << (control >> 4)),
                _ => {}
            }
            pair.transmit(end);
            inject(&mut pair, end, bytes);
        }
        // Whatever happened, every call ends and every buffer comes back.
        pair.ends.iter_mut().for_each(Endpoint::shut_down);
        [CLIENT, SERVER].into_iter().for_each(|end| pair.transmit(end));
        assert_eq!(pair.handler.0, 0, "a call has no outcome");
        pair.handler.1.drain(..).for_each(|ticket| drop(pair.ends[SERVER].resume(ticket)));
        for usage in pair.ends.each_ref().map(Endpoint::usage) {
            assert_eq!(
                usage.request_bytes + usage.reply_bytes + usage.reassembly_bytes + usage.running,
                0
            );
        }
    }
}
