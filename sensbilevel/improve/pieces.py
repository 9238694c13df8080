"""Moved to `follower/piece_search.py`."""

from sensbilevel.follower.piece_search import OFFSET as OFFSET
from sensbilevel.follower.piece_search import PieceMinimum as PieceMinimum
from sensbilevel.follower.piece_search import PieceSearch as PieceSearch
