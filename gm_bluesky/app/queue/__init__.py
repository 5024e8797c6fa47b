"""Unattended plans on bluesky-queueserver.

`service` starts and stops a `supervisor` process, which owns a `store` (Valkey or Redis) and the
stock `manager`, whose `worker` holds the session. Commands talk to the manager through `client`.
"""
