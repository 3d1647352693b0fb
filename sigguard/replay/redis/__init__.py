"""The Redis store.

A claim is a key that expires. Beside the claims lies a *marker*, a hash that never expires. A
*shard* is one marker with its keys: there is one on a single Redis, and 256 in a cluster, where a
script reaches only the keys of one slot. A *step* is one claim, release, begin or finish.

Invariants
----------
1. A step runs in one script with the check of its shard's marker. If the marker is not the one
   that this worker last saw, or has counted backwards, Redis has lost writes. The script records
   the time, and from then on refuses what was signed before it.    (lua/marker.lua, shards.py)
2. While the marker stands, it lists every live key of its shard. Redis evicts whole keys, so an
   evicted claim is still listed, and an evicted marker is a loss.  (lua/index.lua)
3. A step may be sent twice, since it recognises its own token. So any doubt about a connection
   is settled by dropping it and sending again.                     (ledger.py, lines.py)
4. A step goes only to the node that is known to own its shard now. (topology.py)
5. A step that lets a request in counts only when the replicas have acknowledged it on the
   connection that carried it. Every step takes that one path.      (courier.py)
6. A fault fails only the steps that met it. Each node has its own queue, and each step its own
   answer and deadline.                                             (blocking.py, on_loop.py)
7. Whatever takes long happens outside any request: connecting, finding nodes, looking at idle
   shards, and mending after a loss.                                (lines.py, rounds.py)

redis-py's `Connection` does the protocol, TLS and the login. Its clients are not used: they cost
more than a claim does, and they redirect and retry in ways that would break 5 and 6.
"""
