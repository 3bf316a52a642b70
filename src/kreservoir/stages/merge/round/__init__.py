"""A round of one shard: fold its inbox, close its windows, and sweep what no flush has touched.

A round over a million keys takes many transactions. A crash between two of them does no harm: a reservoir is
written together with its snapshot and notes the flushes it holds, so the replay skips exactly those.

It may import `bucket` and `shard_state` from `merge`.
"""
