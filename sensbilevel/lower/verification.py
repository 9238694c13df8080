"""Certify a point, whatever the kind of follower."""

from sensbilevel.certify.verification import certify as certify
