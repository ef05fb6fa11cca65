-- Work for Lua, which allocates only through realloc: tables that grow, strings, closures, trees.
local function tree(depth)
  if depth == 0 then return {} end
  return { tree(depth - 1), tree(depth - 1) }
end

local function count(node)
  return node[1] and 1 + count(node[1]) + count(node[2]) or 1
end

local function records(total)
  local list = {}
  for id = 1, total do
    local record = { id = id, name = "item-" .. id, tags = {} }
    for tag = 1, id % 7 do record.tags[tag] = ("%x"):format(id * tag) end
    record.describe = function() return record.name .. ":" .. table.concat(record.tags, ",") end
    list[id] = record
  end
  return list
end

local kept = records(20000)
for _ = 1, 3 do
  local by_word = {}
  for _, record in ipairs(records(10000)) do
    for word in record.describe():gmatch("%w+") do
      by_word[word] = by_word[word] or {}
      table.insert(by_word[word], record.id)
    end
  end
  assert(#by_word.item == 10000)
  for _ = 1, 5 do assert(count(tree(14)) == 2 ^ 15 - 1) end
end
assert(kept[8].describe() == "item-8:8")
