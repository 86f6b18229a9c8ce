//! What a worker counts outside the protocol.

wsmp_protocol::counters! {
    IoCounter, IoCounters;
    Event SocketReceived "socket_received" "Datagrams received through the UDP socket.",
    Event SocketSent "socket_sent" "Datagrams sent through the UDP socket.",
    Event GroBatches "gro_batches" "Receives that held several datagrams.",
    Event GsoBursts "gso_bursts" "Sends that held several datagrams.",
    Event RingReceived "ring_received" "Packets received through AF_XDP.",
    Event RingSent "ring_sent" "Packets sent through AF_XDP.",
    Event RingCompleted "ring_completed" "Packets sent through AF_XDP whose frames the kernel has given back.",
    Event HandedOff "handed_off" "Datagrams passed to the worker that owns their session.",
    Event Forwarded "forwarded" "Datagrams passed to another process on the same port, as after an upgrade.",
    Drop ForwardingFailed "forwarding_failed" "Datagrams dropped because that process did not take them, or had just exited.",
    Drop Denied "denied" "Datagrams that a worker dropped for their source address.",
    Drop HandoffFull "handoff_full" "Datagrams dropped because their worker's hand-off queue was full.",
    Drop SocketOverflow "socket_overflow" "Datagrams that the kernel dropped at the UDP socket.",
    Drop Truncated "socket_truncated" "Receives whose data or control messages were cut short.",
    Drop ReceiveErrors "socket_receive_errors" "Failed receives on the UDP socket.",
    Drop SendErrors "socket_send_errors" "Datagrams that the kernel refused to send.",
    Drop SendFull "send_full" "Datagrams dropped because the send buffer or ring was full.",
    Drop RingMalformed "ring_malformed" "Packets from a ring whose headers are not valid UDP.",
    Drop RingFull "ring_rx_full" "Packets that the kernel dropped because a receive ring was full.",
    Drop RingDropped "ring_rx_dropped" "Packets that the kernel dropped for want of a free or large enough frame.",
    Drop RingInvalid "ring_invalid" "Descriptors that the kernel rejected.",
    Drop RingErrors "ring_errors" "Failed system calls on an AF_XDP socket.",
}
