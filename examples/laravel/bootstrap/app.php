<?php

declare(strict_types=1);

use Illuminate\Contracts;
use Illuminate\Foundation;

// Debian's Laravel. With Composer, vendor/autoload.php takes the place of these three.
require 'Illuminate/autoload.php';
require __DIR__ . '/../app/WalrustServiceProvider.php';
require __DIR__ . '/../app/MigrateOnLeader.php';

$app = new Foundation\Application(dirname(__DIR__));
$app->singleton(Contracts\Http\Kernel::class, Foundation\Http\Kernel::class);
$app->singleton(Contracts\Console\Kernel::class, Foundation\Console\Kernel::class);
$app->singleton(Contracts\Debug\ExceptionHandler::class, Foundation\Exceptions\Handler::class);
$app->booted(fn () => require __DIR__ . '/../routes/api.php');

return $app;
