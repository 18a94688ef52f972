"""The routes of stored datasets."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Path, Request, Response

from app.api import schema
from app.api.bodies import receive_dataset
from app.api.context import owner, service, while_connected
from app.jobs.datasets import Dataset

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], responses=schema.problems(401, 403))
Id = Annotated[str, Path(description="The dataset's id.")]


@dataclass(frozen=True)
class DatasetList:
    """The caller's datasets."""

    datasets: list[Dataset]


@router.post("", operation_id="createDataset", summary="Store a file", status_code=201, **schema.DATASET_ROUTE)
async def create(request: Request, response: Response) -> Dataset:
    """Reads a `matrix` or `points` file once. Requests then send `{"dataset": id}` in its place."""
    service(request).pool.check_room(job=False)
    with ExitStack() as cleanup:
        body = await receive_dataset(request, cleanup)
        dataset = await while_connected(request, service(request).datasets.add(owner(request), body))
    response.headers["location"] = f"{request.scope['root_path']}/v1/datasets/{dataset.id}"
    return dataset


@router.get("", operation_id="listDatasets", summary="List datasets")
async def list_all(request: Request) -> DatasetList:
    """The most recently used first."""
    return DatasetList(service(request).datasets.list(owner(request)))


@router.get("/{id}", operation_id="getDataset", summary="Describe a dataset", responses=schema.problems(404))
async def get(request: Request, id: Id) -> Dataset:
    """Looking at it does not put off its expiry; using it does."""
    return service(request).datasets.get(owner(request), id)


@router.delete(
    "/{id}",
    operation_id="deleteDataset",
    summary="Delete a dataset",
    status_code=204,
    responses=schema.problems(404, 409, 503),
)
async def delete(request: Request, id: Id) -> None:
    """Refused while an unfinished job needs it."""
    service(request).datasets.delete(owner(request), id)
