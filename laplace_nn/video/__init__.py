"""Videos, stills and folders of frames as sequences of embeddings, and a memory of them."""

from laplace_nn.video.clip import ClipEncoder
from laplace_nn.video.embedding import Embeddings, embed
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, MediaError, MediaWarning
from laplace_nn.video.frames import Frame, frame_at, read_frames
from laplace_nn.video.memory.answers import Answer
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.memory.recording import Place
from laplace_nn.video.memory.search import Match, Matches
from laplace_nn.video.memory.video_memory import VideoMemory
from laplace_nn.video.pretrained.encoder import Dinov2Encoder
from laplace_nn.video.registry import make_encoder
from laplace_nn.video.thumbnail import ThumbnailEncoder

__all__ = [
    "Answer",
    "ClipEncoder",
    "Dinov2Encoder",
    "Embeddings",
    "EncoderError",
    "Frame",
    "FrameEncoder",
    "Indexed",
    "Match",
    "Matches",
    "MediaError",
    "MediaWarning",
    "Place",
    "ThumbnailEncoder",
    "VideoMemory",
    "embed",
    "frame_at",
    "make_encoder",
    "read_frames",
]
