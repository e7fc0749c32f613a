"""`tpmppo key`: a new key for a tenant."""

import json
import secrets
from typing import Annotated

import typer

from tpmppo.errors import InputError

_KEY_BYTES = 32


def key(name: Annotated[str, typer.Argument(help="The tenant's name.")]) -> None:
    """Print a new key for a tenant, and the lines for the config file."""
    from controller.config.file import checked_name, key_hash

    try:
        checked_name(name)
    except ValueError as error:
        raise InputError(f"Choose another name: {error}.") from None
    new_key = f"tpm-{secrets.token_urlsafe(_KEY_BYTES)}"
    typer.echo(
        f"The key, which is shown only now:\n\n  {new_key}\n\n"
        "Add these lines to the config file, or add the hash to the tenant's list:\n\n"
        f"[[tenants]]\nname = {json.dumps(name, ensure_ascii=False)}\n"
        f'key_sha256 = ["{key_hash(new_key.encode())}"]'
    )
