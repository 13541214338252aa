"""The least that a durable web service can do: one FastAPI route that inserts a row and commits.

Run as `python benchmarks/baseline.py DATABASE_URL`, it prints its address and serves.
"""

import socket
import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from sqlalchemy import BigInteger, Column, MetaData, Table, Text, create_engine, insert

metadata = MetaData()
rows = Table("baseline", metadata, Column("id", BigInteger, primary_key=True), Column("text", Text))


class Row(BaseModel):
    patient_id: str


def main(url: str) -> None:
    engine, app, statement = create_engine(url), FastAPI(), insert(rows).inline()
    metadata.create_all(engine)

    @app.post("/rows", status_code=201)
    def add(row: Row) -> Row:
        with engine.begin() as db:
            db.execute(statement, {"text": row.patient_id})
        return row

    @app.post("/notices", status_code=204)
    async def receive() -> None:
        """Stands in for the receiver of a webhook."""

    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.bind(("127.0.0.1", 0))
    listener.listen()
    print(f"serving at http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    config = uvicorn.Config(app, access_log=False, log_level="warning", timeout_keep_alive=600)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main(sys.argv[1])
