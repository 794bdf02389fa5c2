-- The baseline: what a plain Wireshark dissector for BASE version 3 does. It finds the messages and
-- shows the values of LIFDATA. It follows no state and checks no rule.
local base = Proto("base3", "BASE version 3")
local ack, kind = ProtoField.uint8("base3.ack"), ProtoField.uint8("base3.type")
local state, peer = ProtoField.uint8("base3.state"), ProtoField.uint32("base3.peer")
local transaction, policy = ProtoField.uint16("base3.tid"), ProtoField.uint16("base3.policy")
local number, text, time = ProtoField.uint64("base3.number"), ProtoField.string("base3.text"), ProtoField.bytes("base3.time")
base.fields = { ack, kind, state, peer, transaction, policy, number, text, time }

---@type table<integer, integer>
local WIDTHS = { [1] = 1, [2] = 2, [3] = 4, [4] = 8, [7] = 10, [8] = 2, [9] = 4 }

---@param bytes Tvb
---@param offset integer where a parameter value element begins
---@param tree TreeItem
---@return integer next where it ends
local function add_value(bytes, offset, tree)
  local data_type = bytes(offset + 2, 1):uint()
  if data_type ~= 5 then
    tree:add(data_type == 7 and time or number, bytes(offset + 3, WIDTHS[data_type]))
    return offset + 3 + WIDTHS[data_type]
  end
  local length = bytes(offset + 3, 2):uint()
  if length > 0 then tree:add_packet_field(text, bytes(offset + 5, length), ENC_UTF_8) end
  return offset + 5 + length
end

---@param bytes Tvb
---@param start integer where a whole message begins
---@param tree TreeItem
local function add_message(bytes, start, tree)
  tree:add(kind, bytes(start + 1, 1))
  tree:add(state, bytes(start + 2, 1))
  tree:add(peer, bytes(start + 4, 4))
  tree:add(transaction, bytes(start + 8, 2))
  local offset = start + 16
  for _ = 1, bytes(start + 1, 1):uint() == 0x31 and bytes(start + 10, 2):uint() or 0 do
    tree:add(policy, bytes(offset, 2))
    tree:add(time, bytes(offset + 4, 10))
    tree:add(time, bytes(offset + 14, 10))
    local values = bytes(offset + 24, 2):uint()
    offset = offset + 26
    for _ = 1, values do offset = add_value(bytes, offset, tree) end
  end
end

---@param bytes Tvb
---@param packet Pinfo
---@param root TreeItem
function base.dissector(bytes, packet, root)
  local offset, total = 0, bytes:len()
  while offset < total do
    local is_ack = bytes(offset, 1):uint() == 0xff
    local length = is_ack and 1 or total - offset >= 16 and 16 + bytes(offset + 12, 4):uint() or math.huge
    if offset + length > total then
      packet.desegment_offset, packet.desegment_len = offset, DESEGMENT_ONE_MORE_SEGMENT
      return
    end
    local tree = root:add(base, bytes(offset, length))
    if is_ack then tree:add(ack, bytes(offset, 1)) else add_message(bytes, offset, tree) end
    offset = offset + length
  end
end

DissectorTable.get("tcp.port"):add(5429, base)
