"""The Redis store. Read `store.py` first, and then `executor.py` and the scripts in `lua/`.

A claim is a key that expires. Beside the claims lies a *marker*, a hash that never expires. A
*shard* is one marker with its keys: there is one on a single Redis, and 256 in a cluster, where a
script reaches only the keys of one slot. An *operation* is one claim, release, begin or finish.

Invariants
----------
1. An operation runs in one script with the check of its shard's marker. If the marker is not the
   one that this worker last saw, or has counted backwards, Redis has lost writes. The script
   records the time, and from then on refuses what was signed before it.
   (lua/marker.lua, shards.py)
2. While the marker stands, it lists every live key of its shard. Redis evicts whole keys, so an
   evicted claim is still listed, and an evicted marker is a loss. (lua/index.lua)
3. An operation may be sent twice, since it recognises its own token. So a connection that is in
   any doubt is dropped, and the operation is sent again. (store.py, connection.py)
4. An operation goes only to the node that is known to own its shard now. (topology.py)
5. An operation that lets a request in counts only when the replicas have acknowledged it on the
   connection that carried it. Every operation takes that one path. (executor.py)
6. A fault fails only the operations that met it. Each node has its own queue, and each operation
   its own answer and deadline. (blocking.py, on_loop.py)
7. Whatever takes long happens outside any request: connecting, finding nodes, looking at idle
   shards, and repairing after a loss. (connection.py, maintenance.py)

redis-py's `Connection` does the protocol, TLS and the login. Its clients are not used: they cost
more than a claim does, and they redirect and retry in ways that would break 5 and 6.
"""
