<?php

declare(strict_types=1);

namespace App;

use Illuminate\Contracts\Debug\ExceptionHandler;
use Illuminate\Database\QueryException;
use Illuminate\Http\Response;
use Illuminate\Support\ServiceProvider;
use SQLite3;

class WalrustServiceProvider extends ServiceProvider
{
    private const SQLITE_READONLY = 8;

    public function register(): void
    {
        $path = config('database.connections.sqlite.database');
        $loader = new SQLite3(':memory:');
        $loader->enableExceptions(true);
        $loader->loadExtension('libwalrust.so');
        $loader->exec(sprintf("SELECT walrust_register('%s', 'flush_on_close=off')", SQLite3::escapeString($path)));
        // Laravel refuses a file that does not exist. This open restores or creates it.
        if (!file_exists($path)) {
            (new SQLite3($path))->close();
        }
    }

    public function boot(ExceptionHandler $handler): void
    {
        $this->commands(MigrateOnLeader::class);
        // walrust proxy takes a request that is answered with 421 to the leader.
        $handler->renderable(fn (QueryException $error): ?Response =>
            ($error->errorInfo[1] ?? null) === self::SQLITE_READONLY ? new Response(status: 421) : null);
    }
}
