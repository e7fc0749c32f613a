"""The answers that the controller makes itself. Requests are read in `tpmppo/protocol/endpoints/`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ModelCard(BaseModel):
    """The engine's own card, with the cell's limit."""

    model_config = ConfigDict(extra="allow")

    id: str
    object: Literal["model"] = "model"
    created: int
    owned_by: str = Field(description="The engine that serves it.")
    max_model_len: int | None = Field(
        default=None, description="The most tokens, prompt + cap, that a ready node can serve."
    )


class ModelList(BaseModel):
    object: Literal["list"] = "list"
    data: list[ModelCard]


class ContextManagement(BaseModel):
    original_input_tokens: int


class MessageTokens(BaseModel):
    """In Anthropic's shape. vLLM never edits a context, so the two counts are equal."""

    input_tokens: int
    context_management: ContextManagement


class ErrorDetails(BaseModel):
    message: str
    type: str
    code: str
    param: str | None = None


class InferenceError(BaseModel):
    """In OpenAI's shape. Under `/v1/messages` it is in Anthropic's, which adds `"type": "error"`."""

    error: ErrorDetails
