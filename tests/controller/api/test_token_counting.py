import asyncio

import pytest

from controller.api.token_counting import LifoSemaphore


def test_the_newest_goes_first_and_a_leaver_keeps_no_place():
    async def run():
        semaphore, order = LifoSemaphore(permits=1, timeout_s=60), []

        async def enter(name):
            async with semaphore.acquired():
                order.append(name)

        async with semaphore.acquired():
            waiting = [asyncio.create_task(enter(name)) for name in ("old", "leaves", "new", "leaves late")]
            await asyncio.sleep(0)
            waiting[1].cancel()
        waiting[3].cancel()
        await asyncio.gather(*waiting, return_exceptions=True)
        return order

    assert asyncio.run(run()) == ["new", "old"]


def test_a_wait_times_out_and_the_permit_is_not_lost():
    async def run():
        semaphore = LifoSemaphore(permits=1, timeout_s=0.01)
        for _ in range(2):
            async with semaphore.acquired():
                with pytest.raises(TimeoutError):
                    await semaphore.acquired().__aenter__()

    asyncio.run(run())
