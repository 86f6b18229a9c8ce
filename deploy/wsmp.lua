-- Wireshark dissector for WSMP's record and frame headers. Envelopes are encrypted, and stay so,
-- and so do the inner handshakes within them.
--
--   tshark -X lua_script:wsmp.lua -r capture.pcap      or copy it into ~/.local/lib/wireshark/plugins/
--
-- Capture with GRO and GSO off, or on a switch: a host's own capture shows a burst as one datagram.

-- Wireshark already has a "wsmp": the vehicle protocol of IEEE 1609.3.
local wsmp = Proto("wsmp_rpc", "Warp Speed Message Protocol")

local RECORD_TYPES = { "Recipient", "Handshake", "Notice", "Unknown session", "Padding" }
local HANDSHAKE_TYPES = { "ClientHello", "ServerHello", "KeyExchange", "Finished" }
local NOTICES = { "Cookie", "Clock skew", "Full", "Draining", "No common cipher", "Certificate required" }
local FRAME_HEADER, RECORD_HEADER, FRAGMENT_HEADER = 16, 9, 12

local field = {
  frame_size = ProtoField.uint16("wsmp_rpc.frame_size", "Frame size"),
  frame_id = ProtoField.uint8("wsmp_rpc.frame_id", "Frame id"),
  frame_count = ProtoField.uint8("wsmp_rpc.frame_count", "Frame count"),
  session = ProtoField.uint64("wsmp_rpc.session_id", "Session id", base.HEX),
  worker = ProtoField.uint8("wsmp_rpc.worker", "Worker"),
  sequence = ProtoField.uint32("wsmp_rpc.sequence", "Sequence"),
  ciphertext = ProtoField.bytes("wsmp_rpc.ciphertext", "Ciphertext"),
  padding = ProtoField.bytes("wsmp_rpc.padding", "Padding, or more frames of a burst"),
  version = ProtoField.uint8("wsmp_rpc.record.version", "Version", base.HEX),
  record_type = ProtoField.uint8("wsmp_rpc.record.type", "Type", base.DEC, RECORD_TYPES),
  epoch = ProtoField.uint8("wsmp_rpc.record.epoch", "Epoch"),
  record_number = ProtoField.uint32("wsmp_rpc.record.sequence_number", "Sequence number"),
  record_length = ProtoField.uint16("wsmp_rpc.record.length", "Length"),
  hs_type = ProtoField.uint8("wsmp_rpc.handshake.type", "Handshake type", base.DEC, HANDSHAKE_TYPES),
  hs_length = ProtoField.uint24("wsmp_rpc.handshake.length", "Message length"),
  hs_msg_seq = ProtoField.uint16("wsmp_rpc.handshake.msg_seq", "Message number"),
  fragment_offset = ProtoField.uint24("wsmp_rpc.handshake.fragment_offset", "Fragment offset"),
  fragment_length = ProtoField.uint24("wsmp_rpc.handshake.fragment_length", "Fragment length"),
  key_id = ProtoField.bytes("wsmp_rpc.hello.key_id", "Key fingerprint"),
  features = ProtoField.uint8("wsmp_rpc.hello.features", "Features", base.HEX),
  call_context = ProtoField.bool("wsmp_rpc.hello.features.call_context", "Call context", 8, nil, 0x01),
  ecn = ProtoField.bool("wsmp_rpc.hello.features.ecn", "ECN", 8, nil, 0x02),
  streams = ProtoField.bool("wsmp_rpc.hello.features.streams", "Streams", 8, nil, 0x04),
  parts = ProtoField.bool("wsmp_rpc.hello.features.parts", "Parts", 8, nil, 0x08),
  key_renewal = ProtoField.bool("wsmp_rpc.hello.features.key_renewal", "Key renewal", 8, nil, 0x10),
  certificates = ProtoField.bool("wsmp_rpc.hello.features.certificates", "Certificates", 8, nil, 0x20),
  usual_timeout = ProtoField.uint32("wsmp_rpc.hello.usual_timeout", "Usual timeout, ms"),
  notice = ProtoField.uint8("wsmp_rpc.notice", "Notice", base.DEC, NOTICES),
}
wsmp.fields = field

local malformed = ProtoExpert.new("wsmp_rpc.malformed", "Not a valid frame or record",
  expert.group.MALFORMED, expert.severity.ERROR)
wsmp.experts = { malformed }

-- Adds fields that lie end to end from `offset`; each entry is a field and its width.
local function add_all(tree, bytes, offset, layout)
  for _, entry in ipairs(layout) do
    tree:add(entry[1], bytes(offset, entry[2]))
    offset = offset + entry[2]
  end
end

local function add_session(tree, bytes, offset)
  tree:add(field.session, bytes(offset, 8)):add(field.worker, bytes(offset, 1))
end

-- Adds the extensions of a whole ClientHello (kind 1) or ServerHello (kind 2).
local function add_extensions(tree, hello, kind)
  local offset = 32 + 9 -- the random and the session id
  if hello:len() <= offset then return end
  offset = offset + (kind == 1 and 1 + hello(offset, 1):uint() or 2) + 2
  while offset + 2 <= hello:len() do
    local extension, length = hello(offset, 1):uint(), hello(offset + 1, 1):uint()
    offset = offset + 2
    if offset + length > hello:len() then return end
    if extension == 1 and length == 8 then
      tree:add(field.key_id, hello(offset, 8))
    elseif extension == 5 and length >= 1 then
      local features = tree:add(field.features, hello(offset, 1))
      features:add(field.call_context, hello(offset, 1))
      features:add(field.ecn, hello(offset, 1))
      features:add(field.streams, hello(offset, 1))
      features:add(field.parts, hello(offset, 1))
      features:add(field.key_renewal, hello(offset, 1))
      features:add(field.certificates, hello(offset, 1))
    elseif extension == 6 and length == 4 then
      tree:add(field.usual_timeout, hello(offset, 4))
    end
    offset = offset + length
  end
end

-- Each of these returns the summary line, or nil for bad input.
local function frame(bytes, tree)
  if bytes:len() <= FRAME_HEADER then return nil end
  local size, id, count = bytes(0, 2):uint(), bytes(2, 1):uint(), bytes(3, 1):uint()
  add_all(tree, bytes, 0, { { field.frame_size, 2 }, { field.frame_id, 1 }, { field.frame_count, 1 } })
  add_session(tree, bytes, 4)
  tree:add(field.sequence, bytes(12, 4))
  if size <= FRAME_HEADER or size > bytes:reported_len() or id >= count then return nil end
  tree:add(field.ciphertext, bytes(FRAME_HEADER, math.min(size, bytes:len()) - FRAME_HEADER))
  if size < bytes:len() then tree:add(field.padding, bytes(size)) end
  return string.format("Frame %d/%d of envelope %d, session %s", id + 1, count,
    bytes(12, 4):uint(), bytes(4, 8):uint64():tohex())
end

local function records(bytes, tree)
  local offset, names = 0, {}
  while offset < bytes:len() do
    if bytes:len() - offset < RECORD_HEADER or bytes(offset, 1):uint() ~= 0x81 then return nil end
    local kind, length = bytes(offset + 1, 1):uint(), bytes(offset + 7, 2):uint()
    local body = offset + RECORD_HEADER
    if body + length > bytes:len() then return nil end
    local name = RECORD_TYPES[kind] or "Unknown record"
    local record = tree:add(bytes(offset, RECORD_HEADER + length), name)
    add_all(record, bytes, offset, { { field.version, 1 }, { field.record_type, 1 },
      { field.epoch, 1 }, { field.record_number, 4 }, { field.record_length, 2 } })
    if (kind == 1 or kind == 4) and length >= 8 then
      add_session(record, bytes, body)
    elseif kind == 2 and length >= FRAGMENT_HEADER then
      add_all(record, bytes, body, { { field.hs_type, 1 }, { field.hs_length, 3 },
        { field.hs_msg_seq, 2 }, { field.fragment_offset, 3 }, { field.fragment_length, 3 } })
      local message, whole = bytes(body, 1):uint(), length - FRAGMENT_HEADER
      name = HANDSHAKE_TYPES[message] or name
      if message <= 2 and whole > 0 and bytes(body + 1, 3):uint() == whole then
        add_extensions(record, bytes(body + FRAGMENT_HEADER, whole):tvb(), message)
      end
    elseif kind == 3 and length >= 1 then
      record:add(field.notice, bytes(body, 1))
      name = NOTICES[bytes(body, 1):uint()] or name
    end
    if kind ~= 1 and kind ~= 5 then names[#names + 1] = name end
    offset = body + length
  end
  return table.concat(names, ", ")
end

function wsmp.dissector(bytes, packet, root)
  if bytes:len() == 0 then return 0 end
  local tree = root:add(wsmp, bytes())
  local summary = (bytes(0, 1):uint() >= 0x80 and records or frame)(bytes, tree)
  if not summary then tree:add_proto_expert_info(malformed) end
  packet.cols.protocol = "WSMP"
  packet.cols.info = summary or "Malformed"
  return bytes:len()
end

DissectorTable.get("udp.port"):add(9767, wsmp)
