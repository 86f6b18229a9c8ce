//! Asking an interface's driver about itself.

#![expect(unsafe_code, reason = "ethtool requests are ioctls")]

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use crate::interface::Channels;

/// Room for the longest answer asked for here, `struct ethtool_drvinfo`. Each starts with its command.
type Answer = [u32; 49];

#[derive(Clone, Copy)]
enum Question {
    Driver = 0x03,
    Rings = 0x10,
    ChecksumOffload = 0x16,
    FlowHash = 0x29,
    Gro = 0x2b,
    Channels = 0x3c,
}

fn ask(interface: &str, question: Question) -> Option<Answer> {
    ask_about(interface, question, 0)
}

fn ask_about(interface: &str, question: Question, subject: u32) -> Option<Answer> {
    let mut answer: Answer = [0; _];
    answer[0] = question as u32;
    answer[1] = subject;
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: answer.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name: [0; _], ifr_ifru: data };
    let name = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    name.zip(interface.bytes()).for_each(|(place, byte)| *place = byte as _);
    let socket = UdpSocket::bind("0.0.0.0:0").ok()?;
    // SAFETY: the name ends in a zero, and the data has room for what each of these commands writes.
    (unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } == 0)
        .then_some(answer)
}

/// One queue, if the driver does not say.
pub(super) fn channels(interface: &str) -> Channels {
    // After the command come the RX, TX, other and combined maximums, and then the same counts.
    let answer = ask(interface, Question::Channels).unwrap_or([0; _]);
    let receiving = |at: usize| (answer[at] + answer[at + 3]).max(1);
    Channels { active: receiving(5), max: receiving(1), combined: answer[4] > 0 }
}

/// The sizes of each queue's rings in the device, as `ethtool -g` shows them.
pub(super) struct Descriptors {
    pub receive: usize,
    pub transmit: usize,
}

/// A common size, if the driver does not say.
pub(super) fn descriptors(interface: &str) -> Descriptors {
    // After the command come the RX, mini, jumbo and TX maximums, and then the same sizes.
    let answer = ask(interface, Question::Rings).unwrap_or([1024; _]);
    Descriptors { receive: answer[5] as usize, transmit: answer[8] as usize }
}

pub(super) fn driver(interface: &str) -> Option<String> {
    let name =
        ask(interface, Question::Driver)?.into_iter().skip(1).take(8).flat_map(u32::to_ne_bytes);
    Some(name.take_while(u8::is_ascii_graphic).map(char::from).collect())
}

pub(super) fn checksum_offload(interface: &str) -> Option<bool> {
    Some(ask(interface, Question::ChecksumOffload)?[1] != 0)
}

pub(super) fn gro(interface: &str) -> Option<bool> {
    Some(ask(interface, Question::Gro)?[1] != 0)
}

/// The kinds of UDP flow, by ethtool's names, that the device spreads over its queues by their
/// addresses alone.
pub(super) fn hashed_without_ports(interface: &str) -> Vec<&'static str> {
    // UDP_V4_FLOW and UDP_V6_FLOW; and RXH_L4_B_0_1, the source port, in a field of 64 bits.
    const FLOWS: [(&str, u32); 2] = [("udp4", 2), ("udp6", 6)];
    const SOURCE_PORT: u32 = 1 << 6;
    let lacks_ports = |&(_, flow): &(_, u32)| {
        let answer = ask_about(interface, Question::FlowHash, flow);
        answer.is_some_and(|answer| (answer[2] | answer[3]) & SOURCE_PORT == 0)
    };
    FLOWS.into_iter().filter(lacks_ports).map(|flow| flow.0).collect()
}
